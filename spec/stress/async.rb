# frozen_string_literal: true

# Tasks of the async gem wait on containers that a Ractor feeds, while some are stopped or time out.
# It needs async 2 on the load path.

require "async"
require "holdfast"

Warning[:experimental] = false
TASKS = Integer(ARGV.fetch(0, 10_000))
ITEMS = 3 * TASKS

Process.setrlimit(:NOFILE, 128)
jobs = Holdfast::SizedQueue.new(64)
start = Holdfast::Latch.new(1)
monitor = Holdfast::Monitor.new
popped = []

Ractor.new(jobs, start) do |jobs, start|
  start.wait
  ITEMS.times { |number| jobs << [number] }
  jobs.close
end

Async do |task|
  stopped = Array.new(100) { task.async { jobs.pop } }
  TASKS.times { task.async { jobs.each { |(number)| monitor.synchronize { popped << number.tap { sleep 0 } } } } }
  abort "only #{jobs.num_waiting} tasks wait" unless jobs.num_waiting == TASKS + stopped.size
  begin
    task.with_timeout(0.01) { jobs.pop }
    abort "no timeout"
  rescue Async::TimeoutError
    stopped.each(&:stop)
    start.count_down
  end
end

abort "items were lost or doubled" unless popped.sort == [*0...ITEMS]
puts "ok"
