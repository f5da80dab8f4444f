# frozen_string_literal: true

# Forks while other threads push, pop and wait. Each child finds a sound queue with no waiters.

require "holdfast"
require_relative "ledger"

queue = Holdfast::SizedQueue.new(2)
2.times do |producer|
  Thread.new { (0..).each { |number| queue << Ledger.item(producer, number) } }
  Thread.new { loop { producer.zero? ? queue.pop : Holdfast.select(queue) } }
end

forks = 80.times do
  sleep 0.0005
  pid = fork do
    GC.start(full_mark: false)
    size = queue.size
    abort "waiters in the child" unless queue.num_waiting.zero?
    Array.new(size) { queue.pop(true) }.reduce(Ledger.new(ordered: false), :<<)
    2.times { |number| queue.push(number, true) }
    pusher = Thread.new { queue << 2 }
    exit!(Array.new(3) { queue.pop } == [0, 1, 2] && pusher.join && queue.empty?)
  end
  abort "a child failed" unless Process.wait2(pid).last.success?
end
puts "#{forks} children worked"
