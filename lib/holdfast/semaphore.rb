# frozen_string_literal: true

module Holdfast
  # A count of permits that Ractors, threads and fibers take and give back. It has the methods of
  # +Concurrent::Semaphore+. Permits have no holder: anyone may release them.
  #
  #   downloads = Holdfast::Semaphore.new(8)
  #   downloads.acquire { fetch(url) }
  class Semaphore
    include Inspection

    # @!method initialize(permits)
    #   @param permits [Integer] below zero, that many must be released first

    # @!method acquire(permits = 1, timeout: nil)
    #   Waits for +permits+ and takes them all at once. With a block, releases them when it ends.
    #   @param timeout [Numeric, nil] seconds, or nil for no limit
    #   @return [Object, nil] the block's result
    #   @raise [TimeoutError] if the time ran out

    # @!method try_acquire(permits = 1, timeout = nil)
    #   As #acquire, but it gives up without raising. It takes +timeout:+ too.
    #   @param timeout [Numeric, nil] seconds, or nil not to wait
    #   @return [Boolean, Object, nil] whether it took them; with a block, its result or nil

    # @!method release(permits = 1)
    #   Adds +permits+, and wakes those who wait for them.
    #   @return [nil]

    # @!method reduce_permits(permits)
    #   Takes +permits+ without waiting, even if that leaves the count below zero.
    #   @return [nil]

    # @!method drain_permits
    #   Sets the count to zero.
    #   @return [Integer] what it was

    # @!method available_permits
    #   @return [Integer] the count

    # @!method num_waiting
    #   @return [Integer] how many callers wait for permits

    # @return [Hash] how many permits are +:available+, and how many callers are +:waiting+
    def stats = { available: available_permits, waiting: num_waiting }
  end
end
