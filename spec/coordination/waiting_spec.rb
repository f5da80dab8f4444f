# frozen_string_literal: true

RSpec.describe "waiting to coordinate" do
  permits = Module.new do
    def build = Holdfast::Semaphore.new(0)
    def release(semaphore) = semaphore.release(wanted).nil?
    def result(_semaphore) = true
    def timed_out = false
    def waiters(semaphore) = semaphore.num_waiting

    def wait(semaphore, **timeout)
      semaphore.acquire(wanted, **timeout).nil?
    rescue Holdfast::TimeoutError
      false
    end
  end

  describe "Semaphore#acquire" do
    it_behaves_like "a call that waits", (Module.new do
      extend permits
      def self.wanted = 1
    end)
  end

  describe "Semaphore#try_acquire of several" do
    it_behaves_like "a call that waits", (Module.new do
      extend permits
      def self.wanted = 3
      def self.wait(semaphore, timeout: nil) = semaphore.try_acquire(3, timeout.nil? ? Float::INFINITY : timeout)
    end)
  end

  describe "Latch#wait" do
    it_behaves_like "a call that waits", (Module.new do
      extend Gates
      def self.pass(latch, timeout) = latch.wait(timeout)
    end)
  end

  describe "Monitor::Condition#wait_until" do
    it_behaves_like "a call that waits", (Module.new do
      def self.build = Holdfast::Monitor.new.then { |it| [it, it.new_cond, Holdfast::Counter.new].freeze }
      def self.release((monitor, condition, tokens)) = monitor.synchronize { tokens.increment && condition.signal }
      def self.result(_parts) = true
      def self.timed_out = false
      def self.waiters((_, condition)) = condition.num_waiting

      def self.wait((monitor, condition, tokens), **timeout)
        monitor.synchronize do
          condition.wait_until(**timeout) { tokens.value.positive? }
          tokens.decrement >= 0
        end
      rescue Holdfast::TimeoutError
        false
      end
    end)
  end

  describe "Monitor#synchronize" do
    after { Gates::Held.dismiss(container) }

    it_behaves_like "a call that waits", (Module.new do
      extend Gates::Held
      def self.gates(latches) = latches.map { Holdfast::Monitor.new }
      def self.hold(monitor) = monitor.enter
      def self.let_go(monitor) = monitor.exit

      def self.pass(monitor, timeout)
        monitor.synchronize(timeout:) { true }
      rescue Holdfast::TimeoutError
        false
      end
    end)
  end

  describe "Pool#with" do
    after { Gates::Held.dismiss(container) }

    it_behaves_like "a call that waits", (Module.new do
      extend Gates::Held
      def self.gates(latches) = latches.map { Holdfast::Pool.new(per_ractor: 1) { Object.new } }
      def self.hold(pool) = pool.checkout
      def self.let_go(pool) = pool.checkin
      def self.main? = Ractor.current == Ractor.main

      # Each Ractor has objects of its own, so it needs a holder of its own and sees only its own waiters.
      def self.progress(row) = (Ractor.current[:progress] ||= {})[row.opened] ||= Array.new(2) { Holdfast::Counter.new }
      def self.waiters(row) = main? ? super + row.extra.last.value : row.extra.first.value

      def self.wait(row, **timeout)
        calls = main? ? row.extra.first : row.extra.last
        # A fiber is counted once it has yielded.
        Fiber.scheduler ? Fiber.schedule { sleep(0).then { calls.increment } } : calls.increment
        super
      ensure
        calls.decrement
      end

      def self.pass(pool, timeout)
        pool.with(timeout:) { true }
      rescue Holdfast::TimeoutError
        false
      end
    end)
  end
end
