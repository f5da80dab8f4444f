# frozen_string_literal: true

module Holdfast
  # One outcome, set once, that any number of Ractors, threads and fibers can wait for and read.
  #
  #   reply = Holdfast::Future.new
  #   Ractor.new(reply) { |future| future.fulfill(6 * 7) }
  #   reply.value(timeout: 5) # => 42
  class Future
    include Inspection

    # @!method fulfill(value, move: false)
    #   Resolves the future with a value, which is shared, copied or moved as by Queue#push.
    #   @return [Boolean] false if it was resolved already

    # @!method reject(error)
    #   Resolves the future with a copy of an exception.
    #   @return [Boolean] false if it was resolved already

    # @!method cancel
    #   Resolves the future with no value.
    #   @return [Boolean] false if it was resolved already

    # @!method value(timeout: nil)
    #   Waits, and returns a new copy of the value. A moved IO goes to the first reader.
    #   @raise [Exception] the error that it was rejected with
    #   @raise [CancelledError, TimeoutError]

    # @!method wait(timeout = nil)
    #   Waits until the future is resolved. It takes +timeout:+ too.
    #   @return [Boolean] false if the time ran out

    # @!method reason
    #   @return [Exception, nil] a new copy of the error, if the future is rejected

    # @!method resolved?
    # @!method fulfilled?
    # @!method rejected?
    # @!method cancelled?

    # @!method num_waiting
    #   @return [Integer] how many callers are waiting for the outcome

    # @return [Hash] the +:state+, and how many callers are +:waiting+
    def stats = { state:, waiting: num_waiting }

    private

    def state
      return :pending unless resolved?
      return :fulfilled if fulfilled?

      rejected? ? :rejected : :cancelled
    end
  end
end
