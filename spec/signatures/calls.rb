# frozen_string_literal: true

# Calls every public method in each of its forms, for RBS to check the arguments and results.

require "holdfast"

[Holdfast::Queue.new, Holdfast::Queue.new(1..2), Holdfast::SizedQueue.new(20)].each do |queue|
  queue.push(1).push(id: 1).push("text", move: true).enq(2) << 3
  queue.push_all([4, 5, 6])
  queue.push_all(7..9, timeout: 0.5)
  %i[peek to_a length size empty? num_waiting closed? inspect each pop deq shift].each do |name|
    queue.public_send(name)
  end
  queue.pop(true)
  queue.pop_many(2)
  Holdfast.select(queue, queue)
  queue.clear.pop(timeout: 0)
  queue.pop(timeout: 0) { |reason| reason }
  queue.pop_many(2, timeout: 0)
  Holdfast.select(queue, timeout: 0)
  (queue << 1).close.each(&:itself)
  queue.pop { |reason| reason }
end

sized = Holdfast::SizedQueue.new(2)
sized.max = sized.max - 1
sized.push(1, true).push(2, timeout: 0)

puts "checked"
