# frozen_string_literal: true

module Holdfast
  # The time ran out in a call whose result can't say so, such as Pool#with.
  class TimeoutError < Error; end

  # A Pool was used after Pool#shutdown.
  class ShutdownError < Error; end
end
