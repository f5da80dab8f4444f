# frozen_string_literal: true

module Holdfast
  # The base of Holdfast's own errors.
  class Error < StandardError; end

  # The time ran out in a call whose result can't say so, such as Pool#with.
  class TimeoutError < Error; end

  # Future#value was asked of a future that was cancelled.
  class CancelledError < Error; end

  # The value of an Atom was replaced while the block of Atom#try_update! ran.
  class ConcurrentUpdateError < Error; end

  # A Pool or an Executor was used after its +shutdown+.
  class ShutdownError < Error; end
end
