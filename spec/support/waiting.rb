# frozen_string_literal: true

# Waits for conditions. The limits only turn a hang into a failure: no example depends on them.
module Waiting
  PATIENCE = 20

  module_function

  def now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

  def seconds_taken
    start = now
    yield
    now - start
  end

  def wait_until
    deadline = now + PATIENCE
    until (result = yield)
      raise "the condition did not hold within #{PATIENCE} seconds" if now > deadline

      sleep 0.001
    end
    result
  end

  # Keeps the GVL, so that a woken thread of this Ractor can't get back to Ruby. A thread may keep
  # it for 100 ms while another wants it.
  def hold_gvl(seconds = 0.02)
    deadline = now + seconds
    nil while now < deadline
  end

  # A thread that ends with the example, and whose exception shows only through #value or #join.
  def background
    thread = Thread.new do
      Thread.current.report_on_exception = false
      yield
    end
    (@threads ||= []) << thread
    thread
  end

  # A background thread that has gone to sleep in the block.
  def asleep(&)
    background(&).tap do |thread|
      wait_until { thread.stop? }
      raise "the thread returned #{thread.value.inspect} without waiting" unless thread.alive?
    end
  end

  def stop_threads
    @threads&.each(&:kill)
    wait_until { @threads.nil? || @threads.none?(&:alive?) }
  end
end
