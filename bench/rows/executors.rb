# frozen_string_literal: true

# The executor beside the gems that do its jobs, and beside Ruby's own messaging. Each has two workers.
module Executors
  COUNT = 50_000
  ITEMS = Array.new(COUNT, &:itself).freeze

  module_function

  def call(number) = number * 2

  # A millisecond's work or more.
  def compute(number, steps = 600_000)
    number = (number * 31) & 0xffff while (steps -= 1) >= 0
    number
  end

  def executor = Holdfast::Executor.new(2)

  def map(timer = :warm_time, workers = executor)
    Bench.public_send(timer, COUNT) { workers.map(ITEMS) { |number| number * 2 } }
  end

  def parallel_map(timer = :warm_time)
    Bench.public_send(timer, COUNT) { Parallel.map(ITEMS, in_ractors: 2, ractor: [Executors, :call]) }
  end

  def submit_block(workers = executor)
    Bench.warm_time(COUNT) { ITEMS.map { |number| workers.submit(number) { |it| it * 2 } }.each(&:value) }
  end

  def submit_callable(workers = executor)
    Bench.warm_time(COUNT) { ITEMS.map { |number| workers.submit(Executors, number) }.each(&:value) }
  end

  def promise(pool = Concurrent::FixedThreadPool.new(2))
    Bench.warm_time(COUNT) do
      ITEMS.map { |number| Concurrent::Promises.future_on(pool, number) { |it| it * 2 } }.each(&:value!)
    end
  end

  # Each item is one message to a worker and one back.
  def messages
    workers = Array.new(2) do
      Ractor.new(Ractor.current) { |main| loop { main.send(Ractor.receive.then { |index| [index, index * 2] }) } }
    end
    Bench.warm_time(COUNT) do
      COUNT.times { |number| workers[number % 2].send(number) }
      Array.new(COUNT) { Ractor.receive }.sort_by!(&:first).map!(&:last)
    end
  end

  def from_a_ractor(way, count = 5000)
    Bench.warm_time(count) do
      Bench.value(Ractor.new(way, count) { |name, times| times.times { Executors.send(name) } })
    end
  end

  def on_main = Holdfast.main.run { 1 }

  def dispatch = Ractor::Dispatch.main.run { 1 }

  def compute_all(count = 300) = Bench.warm_time(count * 1000) { yield(1..count) }

  def in_parallel(workers = executor) = compute_all { |items| workers.map(items) { |number| compute(number) } }

  def in_one_ractor = compute_all { |items| Bench.value(Ractor.new(items) { |all| all.map { Executors.compute(_1) } }) }

  # Megabytes in use after `each` has gone through that many items.
  def memory_after(count)
    executor.each(1..count, Executors)
    Bench.resident / 1e6
  end

  def new_futures(count = 1_000_000) = Bench.warm_time(count) { count.times { Holdfast::Future.new } }

  def future_bytes(count = 500_000)
    futures = Array.new(count)
    before = Bench.resident
    futures.map! { Holdfast::Future.new }
    (Bench.resident - before).fdiv(futures.size)
  end

  MAP = "Executor#map, 50,000 tiny items"
  SUBMIT = "Executor#submit 50,000 times, with a %s"

  Bench.row MAP, "Ractor#send", ours: -> { map }, peer: -> { messages }
  Bench.row SUBMIT % "callable", "Ractor#send", ours: -> { submit_callable }, peer: -> { messages }

  Bench.beside("parallel", "parallel") do
    Bench.row MAP, "Parallel.map(in_ractors:)", target: 50, ours: -> { map }, peer: -> { parallel_map }
    Bench.row "#{MAP}, first call", "Parallel.map(in_ractors:)",
              ours: -> { map(:time) }, peer: -> { parallel_map(:time) }
  end

  Bench.beside("concurrent-ruby", "concurrent/promises", "concurrent/executor/fixed_thread_pool") do
    { "callable" => -> { submit_callable }, "block" => -> { submit_block } }.each do |form, ours|
      Bench.row SUBMIT % form, "Concurrent::Promises", target: 8, ours:, peer: -> { promise }
    end
  end

  if defined?(Ractor::Port)
    Bench.beside("ractor-dispatch", "ractor/dispatch") do
      Bench.row "Executor: Holdfast.main.run from a Ractor", "ractor-dispatch",
                target: 2, ours: -> { from_a_ractor(:on_main) }, peer: -> { from_a_ractor(:dispatch) }
    end
  end

  Bench.row "Executor#map, CPU-bound items of 1 ms or more", "one Ractor",
            unit: "us", target: 1.7, ours: -> { in_parallel }, peer: -> { in_one_ractor }
  Bench.row "Executor#each, memory after 10 million items", "the same, 1 million",
            unit: "MB", ours: -> { memory_after(10_000_000) }, peer: -> { memory_after(1_000_000) }
  Bench.row "Future.new", "the budget", target: 1, ours: -> { new_futures }, peer: -> { 300 }
  Bench.row "Future.new, memory", "the budget", unit: "B", target: 1, ours: -> { future_bytes }, peer: -> { 200 }
end
