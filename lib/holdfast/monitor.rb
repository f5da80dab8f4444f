# frozen_string_literal: true

require_relative "deadline"

module Holdfast
  # A reentrant lock that works across Ractors. It has the methods of Ruby's +Monitor+, with their
  # +mon_+ aliases. A Fiber holds it, and it is released when that fiber's thread or Ractor ends or
  # the fiber is collected.
  #
  #   LOG = Holdfast::Monitor.new
  #   LOG.synchronize { File.write("log", line, mode: "a") }
  class Monitor
    include Inspection

    # @!method synchronize(timeout: nil)
    #   Enters, runs the block, and exits however the block ends.
    #   @param timeout [Numeric, nil] seconds to wait for the monitor, or nil for no limit
    #   @return [Object] the block's result
    #   @raise [TimeoutError] if the time ran out

    # @!method enter(timeout: nil)
    #   Waits until no other fiber holds the monitor, and takes it. Each call needs an #exit.
    #   @param timeout [Numeric, nil] seconds, or nil for no limit
    #   @return [nil]
    #   @raise [TimeoutError] if the time ran out
    #   @raise [ThreadError] if it would wait for ever for another fiber of this thread

    # @!method try_enter
    #   Enters if that takes no waiting.
    #   @return [Boolean] whether it did

    # @!method exit
    #   Undoes one #enter.
    #   @return [nil]
    #   @raise [ThreadError] unless this fiber holds the monitor

    # @!method mon_locked?
    #   @return [Boolean] whether any fiber holds the monitor

    # @!method mon_owned?
    #   @return [Boolean] whether this fiber holds the monitor

    # @!method mon_check_owner
    #   @return [nil]
    #   @raise [ThreadError] unless this fiber holds the monitor

    # @!method num_waiting
    #   @return [Integer] how many callers wait to enter

    # @return [Condition] a new condition variable of this monitor
    def new_cond = Condition.new(self)

    # @return [Hash] whether it is +:locked+, and how many callers are +:waiting+
    def stats = { locked: mon_locked?, waiting: num_waiting }

    # What Monitor#new_cond returns. It is shareable, and has the methods of
    # +MonitorMixin::ConditionVariable+. Waiting or signalling without holding the monitor raises ThreadError.
    class Condition
      include Inspection

      # @!method initialize(monitor)
      #   The same as Monitor#new_cond.
      #   @param monitor [Monitor]

      # @!method wait(timeout = nil)
      #   Leaves the monitor until signalled. It holds the monitor again before it returns or raises.
      #   It takes +timeout:+ too.
      #   @param timeout [Numeric, nil] seconds, or nil for no limit
      #   @return [Boolean] false if the time ran out

      # @!method signal
      #   Wakes the caller that has waited longest.
      #   @return [self]

      # @!method broadcast
      #   Wakes every waiting caller.
      #   @return [self]

      # @!method num_waiting
      #   @return [Integer] how many callers wait for a signal

      # Waits for signals until the block is true.
      #
      # @param timeout [Numeric, nil] seconds in all, or nil for no limit
      # @return [nil]
      # @raise [TimeoutError] if the time ran out
      def wait_until(timeout: nil)
        deadline = Deadline.new(timeout)
        until yield
          left = deadline.left
          raise TimeoutError, "timed out: the condition did not change" if left <= 0

          wait(left)
        end
      end

      # Waits for signals for as long as the block is true.
      #
      # @param (see #wait_until)
      # @return [nil]
      # @raise [TimeoutError] if the time ran out
      def wait_while(timeout: nil) = wait_until(timeout:) { !yield }

      # @return [Hash] how many callers are +:waiting+
      def stats = { waiting: num_waiting }
    end
  end
end
