# frozen_string_literal: true

require "monitor"

# Counters, locks and pools beside the classes that they speak like.
module Coordination
  module_function

  def increment(counter, count = 3_000_000)
    Bench.time(count) { counter.increment while (count -= 1) >= 0 }
  end

  def synchronize(monitor, count = 3_000_000)
    Bench.time(count) { monitor.synchronize { nil } while (count -= 1) >= 0 }
  end

  # In a new Ruby, whose at_exit block comes before the gem is loaded, as minitest's does.
  def synchronize_at_exit(monitor_class)
    script = <<~RUBY
      at_exit { print Coordination.synchronize(#{monitor_class}.new) }
      %w[holdfast #{__dir__}/../harness #{__FILE__}].each { |feature| require feature }
    RUBY
    IO.popen([RbConfig.ruby, *$LOAD_PATH.flat_map { |path| ["-I", path] }, "-W0", "-e", script], &:read)
  end

  # Older versions of the peer take no block.
  def acquire(semaphore, count = 500_000)
    Bench.time(count) { semaphore.acquire || semaphore.release while (count -= 1) >= 0 }
  end

  def with(pool, count = 300_000)
    Bench.time(count) { pool.with { nil } while (count -= 1) >= 0 }
  end

  def pool = Holdfast::Pool.new { Object.new }

  # Each thread sometimes gives up the GVL while it holds the monitor.
  def contend(monitor, share = 200_000)
    Bench.time(4 * share) do
      Array.new(4) { Thread.new { share.times { |turn| monitor.synchronize { Thread.pass if (turn % 1000).zero? } } } }
           .each(&:join)
    end
  end

  # Two threads wake each other in turn.
  def alternate(monitor, share = 10_000)
    changed = monitor.new_cond
    turn = 0
    take_turn = lambda do |side|
      changed.wait_until { turn % 2 == side }
      turn += 1
      changed.signal
    end
    Bench.time(2 * share) do
      Array.new(2) { |side| Thread.new { share.times { monitor.synchronize { take_turn.call(side) } } } }.each(&:join)
    end
  end

  def in_ractors(count, work, shared, share = 1_000_000)
    Bench.time(count * share) do
      Array.new(count) { Ractor.new(work, shared, share) { |*call| Coordination.public_send(*call) } }
           .each { |ractor| Bench.value(ractor) }
    end
  end
end

{
  "Monitor#synchronize, uncontended" => [:synchronize, 1],
  "Monitor#synchronize, 4 threads" => [:contend, nil],
  "Monitor condition, 2 threads in turn" => [:alternate, nil]
}.each do |title, (work, target)|
  Bench.row(title, "Monitor", target:, ours: -> { Coordination.public_send(work, Holdfast::Monitor.new) },
                              peer: -> { Coordination.public_send(work, Monitor.new) })
end
Bench.row("Monitor#synchronize, inside at_exit", "Monitor",
          target: 1, ours: -> { Coordination.synchronize_at_exit(Holdfast::Monitor) },
          peer: -> { Coordination.synchronize_at_exit(Monitor) })

# Not the whole gem, whose older versions need a library that Ruby 4 lacks.
Bench.beside("concurrent-ruby", "concurrent/atomic/atomic_fixnum", "concurrent/atomic/semaphore") do
  Bench.row("Counter#increment", "Concurrent::AtomicFixnum",
            target: 1, ours: -> { Coordination.increment(Holdfast::Counter.new) },
            peer: -> { Coordination.increment(Concurrent::AtomicFixnum.new) })
  Bench.row("Semaphore#acquire and #release, uncontended", "Concurrent::Semaphore",
            ours: -> { Coordination.acquire(Holdfast::Semaphore.new(1)) },
            peer: -> { Coordination.acquire(Concurrent::Semaphore.new(1)) })
end

Bench.beside("connection_pool", "connection_pool") do
  Bench.row("Pool#with, uncontended", "ConnectionPool",
            target: 1, ours: -> { Coordination.with(Coordination.pool) },
            peer: -> { Coordination.with(ConnectionPool.new { Object.new }) })
end

Bench.row("Pool#with, 2 Ractors", "the same, 1 Ractor",
          ours: -> { Coordination.in_ractors(2, :with, Coordination.pool) },
          peer: -> { Coordination.in_ractors(1, :with, Coordination.pool) })
Bench.row("Monitor#synchronize, 2 Ractors on one monitor", "the same, 1 Ractor",
          ours: -> { Coordination.in_ractors(2, :synchronize, Holdfast::Monitor.new) },
          peer: -> { Coordination.in_ractors(1, :synchronize, Holdfast::Monitor.new) })
