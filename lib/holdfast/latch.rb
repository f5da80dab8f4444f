# frozen_string_literal: true

module Holdfast
  # A count that Ractors, threads and fibers wait to reach zero, where it stays. It has the methods
  # of +Concurrent::CountDownLatch+.
  #
  #   ready = Holdfast::Latch.new(4)
  #   4.times { Ractor.new(ready) { |latch| latch.count_down } }
  #   ready.wait
  class Latch
    include Inspection

    # @!method initialize(count = 1)
    #   @param count [Integer] zero or more

    # @!method wait(timeout = nil)
    #   Waits until the count is zero. It takes +timeout:+ too.
    #   @param timeout [Numeric, nil] seconds, or nil for no limit
    #   @return [Boolean] false if the time ran out

    # @!method count_down
    #   Lowers the count by one, unless it is zero.
    #   @return [nil]

    # @!method count
    #   @return [Integer]

    # @!method num_waiting
    #   @return [Integer] how many callers are in #wait

    # @return [Hash] the +:count+, and how many callers are +:waiting+
    def stats = { count:, waiting: num_waiting }
  end
end
