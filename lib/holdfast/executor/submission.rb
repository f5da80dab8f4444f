# frozen_string_literal: true

require_relative "job"

module Holdfast
  class Executor
    # The methods that an Executor and Holdfast.main have in common. Each has a PerProcess in +@runner+.
    module Submission
      # Has the block called with copies of the arguments and keywords. With no block, the first argument is
      # the object to +call+.
      #
      # @return [Future] the result, or the error
      # @raise [TypeError] if an argument can't be copied
      # @raise [Ractor::IsolationError] if the block can't be shared
      # @raise [ShutdownError]
      ruby2_keywords def submit(*arguments, &block)
        @runner.current.submit(Job.callable(arguments, block), arguments)
      end

      # As {#submit}, with no Future. An error is reported on +$stderr+.
      #
      # @return [true]
      ruby2_keywords def post(*arguments, &block)
        @runner.current.post(Job.callable(arguments, block), arguments)
        true
      end
    end
    private_constant :Submission
  end
end
