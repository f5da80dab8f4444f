# frozen_string_literal: true

# The executor beside the gems that do its jobs, and beside Ruby's own messaging. Each has two workers.
module Executors
  COUNT = 50_000

  module_function

  def call(number) = number * 2

  # About a millisecond's work.
  def compute(number, steps = 100_000)
    number = (number * 31) & 0xffff while (steps -= 1) >= 0
    number
  end

  def map(items = Array.new(COUNT, &:itself))
    Bench.time(items.size) { Holdfast::Executor.new(2).map(items) { |number| number * 2 } }
  end

  def parallel_map(items = Array.new(COUNT, &:itself))
    Bench.time(items.size) { Parallel.map(items, in_ractors: 2, ractor: [Executors, :call]) }
  end

  def submit(executor = Holdfast::Executor.new(2))
    Bench.time(COUNT) { Array.new(COUNT) { |number| executor.submit(number) { |it| it * 2 } }.each(&:value) }
  end

  def promise(pool = Concurrent::FixedThreadPool.new(2))
    Bench.time(COUNT) do
      Array.new(COUNT) { |number| Concurrent::Promises.future_on(pool, number) { |it| it * 2 } }.each(&:value!)
    end
  end

  # Each item is one message to a worker and one back.
  def messages
    Bench.time(COUNT) do
      workers = Array.new(2) do
        Ractor.new(Ractor.current) { |main| loop { main.send(Ractor.receive.then { |index| [index, index * 2] }) } }
      end
      COUNT.times { |number| workers[number % 2].send(number) }
      Array.new(COUNT) { Ractor.receive }.sort_by!(&:first).map!(&:last)
    end
  end

  def from_a_ractor(way, count = 10_000)
    Bench.time(count) { Bench.value(Ractor.new(way, count) { |name, times| times.times { Executors.send(name) } }) }
  end

  def on_main = Holdfast.main.run { 1 }

  def dispatch = Ractor::Dispatch.main.run { 1 }

  def compute_all(count = 300) = Bench.time(count * 1000) { yield(1..count) }

  def in_parallel = compute_all { |items| Holdfast::Executor.new(2).map(items) { |number| compute(number) } }

  def in_one_ractor = compute_all { |items| Bench.value(Ractor.new(items) { |all| all.map { Executors.compute(_1) } }) }

  # Megabytes in use after `each` has gone through that many items.
  def memory_after(count)
    Holdfast::Executor.new(2).each(1..count, Executors)
    Bench.resident / 1e6
  end
end

map = "Executor#map, 50,000 tiny items"
submit = "Executor#submit 50,000 times, then the values"
Bench.row(map, "Ractor#send", ours: -> { Executors.map }, peer: -> { Executors.messages })
Bench.row(submit, "Ractor#send", ours: -> { Executors.submit }, peer: -> { Executors.messages })

if Bench.peer?("parallel", "parallel")
  Bench.row(map, "Parallel.map(in_ractors:)",
            target: 50, ours: -> { Executors.map }, peer: -> { Executors.parallel_map })
end

if Bench.peer?("concurrent-ruby", "concurrent/promises", "concurrent/executor/fixed_thread_pool")
  Bench.row(submit, "Concurrent::Promises", target: 8, ours: -> { Executors.submit }, peer: -> { Executors.promise })
end

# Loading it starts a thread, which a fork would lose and which would slow every other row.
if defined?(Ractor::Port) && Gem.find_files("ractor/dispatch").any?
  Bench.row("Executor: Holdfast.main.run from a Ractor", "ractor-dispatch",
            target: 2, ours: -> { Executors.from_a_ractor(:on_main) },
            peer: -> { require("ractor/dispatch") && Executors.from_a_ractor(:dispatch) })
end

Bench.row("Executor#map, CPU-bound items of about 1 ms", "one Ractor",
          unit: "µs", target: 1.7, ours: -> { Executors.in_parallel }, peer: -> { Executors.in_one_ractor })
Bench.row("Executor#each, memory after 10 million items", "the same, 1 million",
          unit: "MB", ours: -> { Executors.memory_after(10_000_000) }, peer: -> { Executors.memory_after(1_000_000) })
