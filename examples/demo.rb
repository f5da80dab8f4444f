# frozen_string_literal: true

# What bin/demo runs: the same jobs go to four Ractors through a Holdfast queue and through
# Ractor#send, while a thread keeps starting the GC.
#
#   ruby -Ilib examples/demo.rb [JOBS]

require "holdfast"

Warning[:experimental] = false

JOBS = Integer(ARGV.fetch(0, 200_000))
WORKERS = 4

def job(id) = { id:, to: "user#{id}@example.com", subject: +"Hello", lines: [1, 2, 3] }

# The ids of the jobs that the block gives, until it gives nil.
def work
  ids = []
  while (job = yield)
    raise "job #{job.inspect} is damaged" unless job[:to] == "user#{job[:id]}@example.com"

    ids << job[:id]
  end
  ids
end

def through_holdfast
  queue = Holdfast::SizedQueue.new(1024)
  workers = Array.new(WORKERS) { Ractor.new(queue) { |queue| work { queue.pop } } }
  JOBS.times { |id| queue << job(id) }
  queue.close
  workers
end

def through_send
  workers = Array.new(WORKERS) { Ractor.new { work { Ractor.receive } } }
  JOBS.times { |id| workers[id % WORKERS].send(job(id)) }
  workers.each { |worker| worker.send(nil) }
end

def now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

# Prints and returns the rate of the block, which starts the workers and feeds them.
def measure(name)
  start = now
  collections = GC.count
  ids = yield.flat_map { |worker| worker.respond_to?(:value) ? worker.value : worker.take }
  rate = JOBS / (now - start)
  abort "#{name}: jobs were lost or doubled" unless ids.sort == (0...JOBS).to_a
  puts format("%<name>-22s %<rate>9d jobs/s   each arrived once, through %<count>d collections",
              name:, rate:, count: GC.count - collections)
  rate
end

Thread.new { loop { GC.start.then { sleep 0.05 } } }

puts "#{JOBS} job Hashes to #{WORKERS} Ractors on Ruby #{RUBY_VERSION}"
holdfast = measure("Holdfast::SizedQueue") { through_holdfast }
ruby = measure("Ractor#send") { through_send }
puts format("Holdfast ran at %.1f times the rate of Ractor#send", holdfast / ruby)
