# frozen_string_literal: true

# How fast items get through a queue. Loops use +while+, since a block would cost as much as a push.
module QueueSpeed
  module_function

  def job(id) = { id:, to: +"someone@example.com", subject: +"Welcome", tags: [1, 2, 3] }

  def one_thread(queue, count = 3_000_000)
    Bench.time(count) do
      while (count -= 1) >= 0
        queue.push(count)
        queue.pop
      end
    end
  end

  def produce(sink, count, kind)
    case kind
    when :integers then sink << count while (count -= 1) >= 0
    when :jobs then sink << job(count) while (count -= 1) >= 0
    when :batches then (1..128).to_a.then { |batch| sink.push_all(batch) while (count -= 128) >= 0 }
    end
  end

  def consume(queue, count, kind)
    return (count -= queue.pop_many(128).size while count.positive?) if kind == :batches

    queue.pop while (count -= 1) >= 0
  end

  def across(queue, count, kind)
    consumer = Ractor.new(queue, count, kind) { |*work| QueueSpeed.consume(*work) }
    Bench.time(count) do
      produce(queue, count, kind)
      Bench.value(consumer)
    end
  end

  def ractor_send(count, kind)
    consumer = Ractor.new(count) { |left| Ractor.receive while (left -= 1) >= 0 }
    Bench.time(count) do
      produce(consumer, count, kind)
      Bench.value(consumer)
    end
  end

  def four_by_four(queue, share = 1_000_000)
    Bench.time(4 * share) do
      sides = %i[consume produce].flat_map do |side|
        Array.new(4) { Ractor.new(side, queue, share, :integers) { |*work| QueueSpeed.public_send(*work) } }
      end
      sides.each { |ractor| Bench.value(ractor) }
    end
  end

  def two_threads(queue, count = 1_000_000)
    consumer = Thread.new { consume(queue, count, :integers) }
    Bench.time(count) do
      produce(queue, count, :integers)
      consumer.join
    end
  end

  def echo(there, back, count)
    back << there.pop while (count -= 1) >= 0
  end

  def round_trip(queue_class, runner, count)
    there, back = Array.new(2) { queue_class.new }
    runner.new(there, back, count) { |*work| QueueSpeed.echo(*work) }
    Bench.time(count) { (there << count) && back.pop while (count -= 1) >= 0 }
  end

  def round_trip_by_send(count = 10_000)
    other = Ractor.new(Ractor.current, count) { |main, left| main << Ractor.receive while (left -= 1) >= 0 }
    Bench.time(count) { (other << count) && Ractor.receive while (count -= 1) >= 0 }
  end

  send_integers = -> { ractor_send(500_000, :integers) }

  Bench.row "push and pop on one thread", "Thread::Queue",
            target: 1.25, ours: -> { one_thread(Holdfast::Queue.new) }, peer: -> { one_thread(Thread::Queue.new) }
  Bench.row "push and pop on one thread, bounded", "Thread::SizedQueue",
            ours: -> { one_thread(Holdfast::SizedQueue.new(8)) }, peer: -> { one_thread(Thread::SizedQueue.new(8)) }
  Bench.row "Integers, Ractor to Ractor", "Ractor#send",
            target: 5, ours: -> { across(Holdfast::Queue.new, 3_000_000, :integers) }, peer: send_integers
  Bench.row "Integers, Ractor to Ractor, bounded at 1024", "Ractor#send",
            ours: -> { across(Holdfast::SizedQueue.new(1024), 3_000_000, :integers) }, peer: send_integers
  Bench.row "Integers, four producers and four consumers", "Ractor#send, one to one",
            target: 2, ours: -> { four_by_four(Holdfast::Queue.new) }, peer: send_integers
  Bench.row "Integers, push_all and pop_many by 128", "Ractor#send",
            target: 10, ours: -> { across(Holdfast::Queue.new, 128 * 80_000, :batches) }, peer: send_integers
  Bench.row "job Hashes, Ractor to Ractor", "Ractor#send",
            target: 3, ours: -> { across(Holdfast::Queue.new, 300_000, :jobs) },
            peer: -> { ractor_send(100_000, :jobs) }
  Bench.row "round trip between two Ractors", "Ractor#send",
            target: 20, ours: -> { round_trip(Holdfast::Queue, Ractor, 100_000) }, peer: -> { round_trip_by_send }
  Bench.row "Integers, two threads of one Ractor", "Thread::Queue",
            ours: -> { two_threads(Holdfast::Queue.new) }, peer: -> { two_threads(Thread::Queue.new) }
  Bench.row "Integers, two threads, bounded at 64", "Thread::SizedQueue",
            ours: -> { two_threads(Holdfast::SizedQueue.new(64), 300_000) },
            peer: -> { two_threads(Thread::SizedQueue.new(64), 300_000) }
  Bench.row "round trip between two threads of one Ractor", "Thread::Queue",
            ours: -> { round_trip(Holdfast::Queue, Thread, 10_000) },
            peer: -> { round_trip(Thread::Queue, Thread, 10_000) }
end
