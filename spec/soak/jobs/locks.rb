# frozen_string_literal: true

module Soak
  # A Monitor, a Semaphore and a Pool let in no more than they should. Interrupts land anywhere in these steps.
  class Locks < Job
    PERMITS = 3

    def self.pool = Holdfast::Pool.new(per_ractor: 2, timeout: nil) { [Process.pid, Ractor.current, +"unused"] }

    def initialize
      super
      @monitor = Holdfast::Monitor.new
      @changed = @monitor.new_cond
      @semaphore = Holdfast::Semaphore.new(PERMITS)
      @pool = self.class.pool
      @inside, @permits_out = Array.new(2) { Holdfast::Counter.new }
    end

    def roles = %i[synchronize acquire borrow]

    def synchronize(random)
      contend do
        @monitor.synchronize(timeout: brief_or_none(random)) do
          @monitor.synchronize { @changed.wait(brief(random)) } if random.rand(10).zero?
          occupy(@inside, 1, 1, random)
          @changed.signal
        end
      end
    end

    def acquire(random)
      permits = random.rand(1..PERMITS)
      contend do
        @semaphore.acquire(permits, timeout: brief_or_none(random)) { occupy(@permits_out, permits, PERMITS, random) }
      end
    end

    def borrow(random)
      contend do
        @pool.with(timeout: brief_or_none(random)) do |object|
          use(object) { dawdle(random) }
          @pool.discard_current_connection if random.rand(30).zero?
        end
        @pool.reap(idle_seconds: 0) { |object| use(object) { nil } } if random.rand(100).zero?
      end
    end

    def abandon(random)
      take = -> { @monitor.enter || @pool.checkout }
      random.rand(2).zero? && VM.abandons_fibers? ? Fiber.new { take.call && Fiber.yield }.resume : take.call
    end

    def in_handler(_random) = @monitor.try_enter && @monitor.exit

    def in_child
      check(@monitor.try_enter) { "a child finds the monitor held" }
      check_equal("a child's pool", [@pool.idle, @pool.available], [0, 2])
      @pool.with { |object| use(object) { nil } }
    end

    def audit
      check_equal("what is free", [@monitor.mon_locked?, @semaphore.available_permits, @pool.available],
                  [false, PERMITS, 2])
      check_equal("waiters", [@monitor, @changed, @semaphore, @pool].map(&:num_waiting), [0] * 4)
    end

    private

    def contend(&)
      unmasked(&)
    rescue Holdfast::TimeoutError
      nil
    end

    def occupy(counter, amount, limit, random)
      masked do
        check(counter.increment(amount) <= limit) { "more than #{limit} are inside" }
        dawdle(random)
      ensure
        counter.decrement(amount)
      end
    end

    def use(object)
      mine = [Process.pid, Ractor.current, "used by #{Fiber.current.inspect[/0x\h+/]}"]
      object[2] = mine.last.dup
      yield
      check_equal("a pooled object", object, mine)
    end
  end
end
