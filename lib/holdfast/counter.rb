# frozen_string_literal: true

require_relative "serialization"

module Holdfast
  # A 64-bit Integer that Ractors, threads and fibers change atomically. It has the methods of
  # +Concurrent::AtomicFixnum+. Anything but an Integer raises ArgumentError, and a number that
  # doesn't fit raises RangeError; either leaves the value as it was.
  #
  #   requests = Holdfast::Counter.new
  #   Ractor.new(requests) { |counter| counter.increment }
  class Counter
    include Inspection
    include Serialization

    # @!method initialize(initial = 0)
    #   @param initial [Integer]

    # @!attribute value
    #   @return [Integer]

    # @!method increment(delta = 1)
    #   Adds +delta+. Also named +up+.
    #   @return [Integer] the new value

    # @!method decrement(delta = 1)
    #   Subtracts +delta+. Also named +down+.
    #   @return [Integer] the new value

    # @!method compare_and_set(expected, new_value)
    #   Sets the value to +new_value+ if it is +expected+.
    #   @return [Boolean] whether it was

    # Sets the value to what the block makes of it. The block runs again if the value changed meanwhile.
    #
    # @yieldparam value [Integer]
    # @return [Integer] the new value
    def update
      while true # rubocop:disable Style/InfiniteLoop -- Kernel#loop would swallow the block's StopIteration
        old = value
        new = yield old
        return new if compare_and_set(old, new)
      end
    end

    # @return [Hash] the +:value+
    def stats = { value: }

    # @return [String] as #inspect
    def to_s = inspect

    private

    def contents = value
  end
end
