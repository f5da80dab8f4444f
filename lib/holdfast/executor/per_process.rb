# frozen_string_literal: true

module Holdfast
  class Executor
    # Holds what runs an executor's jobs, and replaces it in a forked child, which has none of the parent's
    # threads and must not run the parent's jobs. The runner has +inherited?+ and +for_child+.
    class PerProcess
      def initialize(runner)
        @runner = Atom.new(runner)
        Ractor.make_shareable(self)
      end

      def current
        runner = @runner.value
        return runner unless runner.inherited?

        @runner.update { |latest| latest.inherited? ? latest.for_child : latest }
      end
    end
    private_constant :PerProcess
  end
end
