# frozen_string_literal: true

# Nothing but clear makes room for many pushers on a queue of one. A lost wake-up hangs.

require "holdfast"
require_relative "ledger"

queue = Holdfast::SizedQueue.new(1)
done = Holdfast::Queue.new
4.times do |producer|
  Ractor.new(queue, done, producer) do |queue, done, producer|
    done << 300.times { |number| queue << Ledger.item(producer, number) }
  end
end
until done.size == 4
  abort "the size is over max" if queue.size > 1
  queue.empty? ? sleep(0.0001) : queue.clear
end
puts "#{done.to_a.sum} items were pushed"
