# frozen_string_literal: true

require_relative "queue_speed"

# How late a job arrives while its producer keeps the GC busy.
module QueueLatency
  COUNT = 10_000
  INTERVAL = 100_000 # nanoseconds

  module_function

  # Each job carries the time when it was due, so that a pause counts against all that it delays.
  def produce(sink)
    due = Bench.now + 20_000_000
    COUNT.times do |id|
      Array.new(4) { +"garbage" } while Bench.now < due
      sink << QueueSpeed.job(id).merge!(due:)
      due += INTERVAL
    end
  end

  def consume(queue)
    Array.new(COUNT) { (queue ? queue.pop : Ractor.receive).then { |job| Bench.now - job[:due] } }
  end

  def percentile(share, queue = nil)
    consumer = Ractor.new(queue) { |source| QueueLatency.consume(source) }
    produce(queue || consumer)
    Bench.value(consumer).sort[(COUNT * share).floor] / 1e3
  end

  { "p50" => 0.5, "p99" => 0.99, "p99.9" => 0.999 }.each do |name, share|
    Bench.row "latency of a job under GC, #{name}", "Ractor#send",
              unit: "us", ours: -> { percentile(share, Holdfast::Queue.new) }, peer: -> { percentile(share) }
  end
end
