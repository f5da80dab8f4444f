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

  # Runs the block, which wakes a thread of this Ractor, and then keeps the GVL for 20 ms: the thread
  # does what it can without the GVL, and stays short of Ruby until the caller next sleeps.
  def wake_and_hold_gvl
    Thread.current.priority = 3 # a time slice of 800 ms, in place of 100
    yield
    deadline = now + 0.02
    nil while now < deadline
  end

  # macOS has no /proc, and a small Linux has no ps.
  def process_asleep?(pid)
    stat = "/proc/#{pid}/stat"
    (File.exist?(stat) ? File.read(stat)[/.*\) (.)/, 1] : `ps -o state= -p #{pid}`).start_with?("S")
  end

  # Without GC: in a forked child one collection copies RSpec's heap, which takes more than a short spin would.
  def cpu_seconds_taken
    GC.disable
    start = Process.clock_gettime(Process::CLOCK_PROCESS_CPUTIME_ID)
    yield
    Process.clock_gettime(Process::CLOCK_PROCESS_CPUTIME_ID) - start
  ensure
    GC.enable
  end

  # A thread that ends with the example, and whose exception shows only through #value or #join.
  def background
    thread = Thread.new do
      Thread.current.report_on_exception = false
      Thread.current.priority = 0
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
    Thread.current.priority = 0
    @threads&.each(&:kill)
    wait_until { @threads.nil? || @threads.none?(&:alive?) }
  end
end
