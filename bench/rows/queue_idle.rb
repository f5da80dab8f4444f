# frozen_string_literal: true

require_relative "queue_speed"

# Queues that are mostly idle, and queues that are made for one reply.
module QueueIdle
  COUNT = 1500
  PAUSE = 0.0003 # seconds

  module_function

  def cpu = Process.clock_gettime(Process::CLOCK_PROCESS_CPUTIME_ID, :float_microsecond)

  def by_queue
    there, back = Array.new(2) { Holdfast::Queue.new }
    Ractor.new(there, back, COUNT) { |*work| QueueSpeed.echo(*work) }
    -> { (there << 1) && back.pop }
  end

  def by_send
    other = Ractor.new(Ractor.current) { |main| COUNT.times { main << Ractor.receive } }
    -> { (other << 1) && Ractor.receive }
  end

  # The median time of a round trip that follows a pause.
  def latency(trip) = Array.new(COUNT) { sleep(PAUSE) && Bench.time(1000, &trip) }.sort[COUNT / 2]

  # The process's CPU time for each of a round trip's two messages, with its share of the pause.
  def cpu_time(trip)
    start = cpu
    COUNT.times { sleep(PAUSE) && trip.call }
    (cpu - start) / (2 * COUNT)
  end

  def make(kind, count = 500_000) = Bench.time(count) { kind.new while (count -= 1) >= 0 }

  def reply(kind, count = 500_000) = Bench.time(count) { kind.new.push(1).pop while (count -= 1) >= 0 }

  # What Ruby takes to make any object shareable, which no container can avoid.
  def floor(count = 500_000) = Bench.time(count) { Ractor.make_shareable(Object.new.freeze) while (count -= 1) >= 0 }

  def bytes(kind, count = 200_000)
    queues = Array.new(count)
    before = Bench.resident
    queues.map! { kind.new << 1 }
    (Bench.resident - before).fdiv(queues.size)
  end

  Bench.row "idle round trip between two Ractors", "Ractor#send",
            unit: "us", target: 1 / 1.1, ours: -> { latency(by_queue) }, peer: -> { latency(by_send) }
  Bench.row "idle round trip, CPU for each message", "Ractor#send",
            unit: "us", target: 1 / 1.2, ours: -> { cpu_time(by_queue) }, peer: -> { cpu_time(by_send) }
  Bench.row "Queue.new", "Thread::Queue",
            target: 1 / 3.0, ours: -> { make(Holdfast::Queue) }, peer: -> { make(Thread::Queue) }
  Bench.row "Queue.new, beside the floor", "a shareable Object", ours: -> { make(Holdfast::Queue) }, peer: -> { floor }
  Bench.row "Queue.new, one push and one pop", "Thread::Queue",
            ours: -> { reply(Holdfast::Queue) }, peer: -> { reply(Thread::Queue) }
  Bench.row "Queue.new, memory with one item", "Thread::Queue",
            unit: "B", ours: -> { bytes(Holdfast::Queue) }, peer: -> { bytes(Thread::Queue) }
  Bench.row "Queue.new, memory with one item", "a budget of 500 bytes",
            unit: "B", target: 1, ours: -> { bytes(Holdfast::Queue) }, peer: -> { 500 }
end
