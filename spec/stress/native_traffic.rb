# frozen_string_literal: true

# Native threads and Ractors work both ends of one queue, until the main thread has disturbed them
# often enough. The queue is first opened in mid-traffic.
#
#   native_traffic.rb MAX|unbounded DISTURBANCE

require "holdfast"
require "objspace"
require_relative "ledger"
require_relative "../support/ractors"

# Ruby's two sides. Native threads push back what they pop, so there is no order to check.
module NativeTraffic
  module_function

  def text(producer, number) = "#{producer}/#{number}/#{"x" * (number % 70)}"

  def item(producer, number)
    text = text(producer, number)
    case number % 4
    when 0 then Ractor.make_shareable([producer, number, text])
    when 1 then [producer, number, text.to_sym]
    when 2 then [producer, number, text.freeze]
    else Ledger::Job.new(producer, number, text.freeze)
    end
  end

  def produce(queue, stop, producer)
    (0..).each do |number|
      return number if stop.closed?

      queue << item(producer, number)
      sleep 0.0005 if queue.size > 200 || (number % 97).zero?
    end
  end

  def consume(queue, *)
    numbers = {}
    queue.each do |item|
      producer, number, text = item.to_a
      $stdout.syswrite("damaged: #{item.inspect}\n") && exit!(1) unless text.to_s == text(producer, number)
      (numbers[producer] ||= []) << number
      # Leaves some for the native threads.
      sleep 0.0002 if (number % 13).zero?
    end
    numbers
  end
end

max, disturbance = ARGV
queue = max == "unbounded" ? Holdfast::Queue.new : Holdfast::SizedQueue.new(Integer(max))
stop = Holdfast::Queue.new
rounds, disturb = {
  "full_gc" => [60, -> { GC.start }],
  "minor_gc" => [150, -> { GC.start(full_mark: false) }],
  "allocation" => [150, -> { Array.new(5000) { +"garbage" } }],
  "gc_stress" => [15, -> { (GC.stress = true) && Array.new(2) { +"garbage" } && (GC.stress = false) }],
  "compaction" => [20, -> { GC.compact }],
  "heap_walk" => [150, -> { 30.times { Ractors.walk(queue) } }]
}.fetch(disturbance)

ractors = %i[produce consume].map do |side|
  Array.new(2) { |index| Ractor.new(side, queue, stop, index) { |*call| NativeTraffic.public_send(*call) } }
end
Thread.pass while queue.empty?
natives = [[Probe.produce(queue, 2)], Array.new(2) { Probe.consume(queue) }]
rounds.times do
  sleep 0.001
  disturb.call
end

stop.close
native_sent, native_received = natives.map do |workers|
  workers.each(&:stop)
  sleep 0.001 until workers.all?(&:done?)
  workers.map { |worker| worker.outcome.last.value }
end
sent = ractors.first.map { |ractor| Ractors.value_of(ractor) }
queue.close
abort "native threads read nothing that Ruby pushed" if native_received.none? { |kept| kept.key?(0) || kept.key?(1) }
Ledger.verify(sent + native_sent, ractors.last.map { |ractor| Ractors.value_of(ractor) } + native_received)
