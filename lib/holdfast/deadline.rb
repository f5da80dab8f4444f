# frozen_string_literal: true

module Holdfast
  # The end of a +timeout:+, for a call that waits more than once.
  class Deadline
    # The extension defines +Deadline.seconds+, which converts a timeout as its own methods do.
    def initialize(timeout)
      seconds = timeout.nil? ? Float::INFINITY : Deadline.seconds(timeout)
      @time = seconds.nan? ? Float::INFINITY : Deadline.now + seconds
    end

    def self.now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

    # @return [Float] seconds, which are infinite with no limit, and zero or less once the time is up
    def left = @time - Deadline.now

    def passed? = left <= 0
  end
  private_constant :Deadline
end
