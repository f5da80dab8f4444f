# frozen_string_literal: true

# Producers and consumers work one queue, through every kind of call, until the main thread has
# disturbed them often enough.
#
#   traffic.rb ractors|threads MAX|unbounded DISTURBANCE

require "holdfast"
require "objspace"
require_relative "ledger"
require_relative "../support/ractors"

# The two sides.
module Traffic
  module_function

  def produce(queue, stop, producer)
    sent = 0
    until stop.closed?
      sent += push_some(queue, producer, sent)
      # Lets the consumers run dry and sleep.
      sleep 0.0005 if queue.size > 200 || (sent % 97).zero?
    end
    sent
  end

  def push_some(queue, producer, sent)
    return queue.push_all(Array.new(5) { |offset| Ledger.item(producer, sent + offset) }) if (sent % 11).zero?

    item = Ledger.item(producer, sent)
    pushed = queue.respond_to?(:max) && sent.odd? ? queue.push(item, timeout: 0.0002) : queue.push(item)
    pushed ? 1 : 0
  end

  def consume(queue, _stop, consumer)
    ledger = Ledger.new
    idle = Holdfast::Queue.new
    (consumer..).each do |turn|
      items = pop_some(queue, idle, turn).each { |item| ledger << item }
      return ledger.numbers if items.empty? && queue.closed? && queue.empty?
    end
  end

  def pop_some(queue, idle, turn)
    case turn % 5
    when 0 then queue.pop_many(4)
    when 1 then Holdfast.select(idle, queue, timeout: 0.001)&.drop(1) || []
    when 2 then [queue.pop(timeout: 0.0001)].compact
    else [queue.pop].compact
    end
  end
end

workers, max, disturbance = ARGV
queue = max == "unbounded" ? Holdfast::Queue.new : Holdfast::SizedQueue.new(Integer(max))
stop = Holdfast::Queue.new

disturbances = {
  "full_gc" => [60, -> { GC.start }],
  "minor_gc" => [150, -> { GC.start(full_mark: false) }],
  "allocation" => [150, -> { Array.new(5000) { +"garbage" } }],
  "gc_stress" => [15, -> { (GC.stress = true) && Array.new(2) { +"garbage" } && (GC.stress = false) }],
  "compaction" => [20, -> { GC.compact }],
  "heap_walk" => [150, -> { 30.times { Ractors.walk(queue) } }],
  "reading" => [150, lambda {
                       10.times do
                         [queue.peek].compact.each_with_object(Ledger.new) do |item, seen|
                           seen << item
                         end
                       end
                     }],
  "listing" => [150, -> { 10.times { queue.to_a.reduce(Ledger.new, :<<) } }],
  "resizing" => [200, -> { queue.max = (queue.max * 5 % 13) }]
}
rounds, disturb = disturbances.fetch(disturbance)

start = lambda do |side, index|
  arguments = [side, queue, stop, index]
  next Thread.new { Traffic.public_send(*arguments) } if workers == "threads"

  Ractor.new(*arguments) { |*arguments| Traffic.public_send(*arguments) }
end
finish = ->(worker) { worker.is_a?(Thread) ? worker.value : Ractors.value_of(worker) }

consumers = Array.new(3) { |index| start.call(:consume, index) }
producers = Array.new(3) { |index| start.call(:produce, index) }
rounds.times do
  sleep 0.001
  disturb.call
end
stop.close
sent = producers.map(&finish)
queue.close
Ledger.verify(sent, consumers.map(&finish))
