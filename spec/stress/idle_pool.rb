# frozen_string_literal: true

# More Ractors wait than the VM has shared native threads, and others must still get to run.

require "holdfast"
require_relative "../support/ractors"

queue = Holdfast::Queue.new
idle = Array.new(24) { Ractor.new(queue) { |queue| queue.pop(timeout: nil) } }
busy = Array.new(3) { Ractor.new { 20.times { sleep 0.0005 } } }
20.times do
  sleep 0.001
  GC.start
end
busy.each { |ractor| Ractors.value_of(ractor) }
queue.push_all([1] * idle.size)
puts "#{idle.sum { |ractor| Ractors.value_of(ractor) }} woke"
