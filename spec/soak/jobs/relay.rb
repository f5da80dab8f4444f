# frozen_string_literal: true

module Soak
  # One baton goes round every kind of wait, none with a timeout. One lost wake-up stops it for good.
  class Relay < Job
    def initialize
      super
      @queue, @ranked, @idle, @selected = [Holdfast::Queue, Holdfast::PriorityQueue].cycle(2).map(&:new)
      @semaphore = Holdfast::Semaphore.new(0)
      @monitor = Holdfast::Monitor.new
      @changed = @monitor.new_cond
      @stock = Holdfast::Counter.new
      @flag = Holdfast::Atom.new(false)
      @latch = Holdfast::Atom.new(Holdfast::Latch.new)
      @queue << :baton
    end

    def roles = %i[pop pop_delayed select acquire wait_for_signal wait_for_value wait_for_zero]

    def lone_roles = []

    def starves? = true

    def pop(random) = @ranked.push(@queue.pop, delay: random.rand(0.0002))

    def pop_delayed(_random) = @selected << @ranked.pop

    def select(_random) = Holdfast.select(@idle, @selected) && @semaphore.release

    def acquire(_random)
      @semaphore.acquire
      masked { restock }
    end

    def wait_for_signal(_random)
      @monitor.synchronize do
        @changed.wait_until { @stock.value.positive? }
        @stock.decrement
        @flag.value = true
      end
    end

    def wait_for_value(_random)
      @flag.wait_until(&:itself) until @flag.compare_and_set(true, false)
      @latch.value.count_down
    end

    def wait_for_zero(_random)
      nil until (latch = @latch.value).wait && @latch.compare_and_set(latch, Holdfast::Latch.new)
      @queue << :baton
    end

    def audit
      places = [@queue.size, @ranked.size, @selected.size, @semaphore.available_permits, @stock.value,
                @flag.value ? 1 : 0, 1 - @latch.value.count]
      check(places.sort == [0, 0, 0, 0, 0, 0, 1]) { "there should be one baton: #{places}" }
      waited = [@queue, @ranked, @idle, @selected, @semaphore, @monitor, @changed, @flag, @latch.value]
      check_equal("waiters", waited.map(&:num_waiting), [0] * waited.size)
    end

    private

    # No mask holds back Fiber#raise.
    def restock
      @monitor.synchronize { @stock.increment && @changed.signal }
    rescue Poke
      retry
    end
  end
end
