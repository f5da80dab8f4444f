# frozen_string_literal: true

module Holdfast
  class Executor
    # Holds a nested job until one worker takes it, and then notes which way that worker came by it.
    class Ticket < Atom
      def open? = value.is_a?(Array)

      # @param way [Symbol] +:queue+, or +:inbox+ for the spare of a worker that waits for the job
      # @return [Array, nil] the job, unless another worker has taken it
      def take(way)
        job = value
        job if job.is_a?(Array) && compare_and_set(job, way)
      end

      # Waits until the job is taken, and says which way.
      def way_taken = wait_until { |held| held.is_a?(Symbol) }
    end
    private_constant :Ticket
  end
end
