# frozen_string_literal: true

# A waiter must give its shared native thread back, or the Ractor that would release it never runs.
# Run it with RUBY_MAX_CPU as low as Ruby takes.

require "holdfast"
require_relative "../support/ractors"

queue = Holdfast::Queue.new
producer = Ractor.new(queue) { |queue| queue << Ractor.receive }
sleep 0.05
worker = Ractor.new(queue, ARGV.fetch(0)) do |queue, how|
  case how
  when "timeout" then queue.pop(timeout: 600)
  when "fiber" then Fiber.new { queue.pop }.resume
  end
end
sleep 0.001 until queue.num_waiting == 1
sleep 0.1 # so that Ruby's timer thread, which would start another native thread, is idle
producer.send(:woke)
puts Ractors.value_of(worker)
