# frozen_string_literal: true

require_relative "ticket"

module Holdfast
  class Executor
    # The future of a job. If it is pending at a fork, the child finds it rejected.
    class JobFuture < Future
      alias initialize initialize_for_job
    end
    private_constant :JobFuture

    # The future of a job that a job of the same executor submitted. If every worker waited for such a
    # future, none would be left to run its job. So a worker that waits hands the job to a spare.
    class NestedFuture < Future
      attr_reader :ticket

      def initialize(pool) # rubocop:disable Lint/MissingSuper -- initialize_for_job takes its place
        initialize_for_job
        @pool = pool
        @ticket = Ticket.new
      end

      def value(timeout: nil)
        prepare_to_wait(timeout.nil?)
        super
      end

      def wait(seconds = nil, timeout: nil)
        prepare_to_wait(seconds.nil? && timeout.nil?)
        super
      end

      private

      def prepare_to_wait(patient)
        return if resolved? || !(worker = Worker.of(@pool))

        worker.fill_in_until(self) if @pool.backlog.nested_count > (@ticket.open? ? 1 : 0)
        need_job(patient:)
      end

      # Holdfast.select calls this too.
      def need_job(patient: false) = @ticket.open? && !resolved? && Worker.of(@pool)&.need(@ticket, patient)
    end
    private_constant :NestedFuture
  end
end
