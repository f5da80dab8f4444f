# frozen_string_literal: true

require_relative "ticket"

module Holdfast
  class Executor
    # The jobs that wait for a pool's workers.
    #
    # Those that the pool's own workers submit are *nested*. They have a queue with no bound, since a worker
    # that waited for room could be the one that has to make it. Each is in a Ticket, from which one worker
    # takes it: either by way of that queue, or as the spare of a worker that waits for it.
    class Backlog
      # Tells an idle worker to look for nested jobs.
      WAKE_UP = :wake_up
      PLENTY = 2**40
      private_constant :WAKE_UP, :PLENTY

      def initialize(workers, max)
        @workers = workers
        @jobs = Queue.new
        @nested = Queue.new
        # A permit for each job that @jobs has room for.
        @room = max && Semaphore.new([max, PLENTY].min)
        # Held to take from the front of @nested.
        @front = Monitor.new
      end

      # Waits for room, which stays reserved while the block pushes. Returns nil if the time ran out.
      def with_room(timeout, &) = @room ? @room.try_acquire(1, timeout, &) : yield

      # The caller of this and of the next two holds interrupts back.
      def push(job)
        @jobs << job
        @room&.reduce_permits(1)
      end

      def push_nested(ticket)
        @nested << ticket
        wake_a_worker
        # While every worker is busy, nobody else would remove the tickets whose jobs the spares have taken.
        @front.synchronize { @nested.pop while (first = @nested.peek) && !first.open? }
      end

      def close
        # In this order, a worker that finds @jobs closed has seen the last nested job.
        @nested.close
        @jobs.close
        @room.release(PLENTY) if @room && @room.available_permits < PLENTY / 2
      end

      def closed? = @nested.closed?

      def finished? = @jobs.closed? && @jobs.empty? && @nested.empty?

      def nested_count = @nested.size

      # The next job that isn't nested. It waits, but returns nil if there are nested jobs or none will come.
      def pop
        job = @nested.empty? ? @jobs.pop : @jobs.pop(timeout: 0)
        return unless job.is_a?(Array)

        @room&.release
        job
      end

      # The next nested job, or nil.
      def pop_nested = @nested.empty? ? nil : @front.synchronize { @nested.pop(timeout: 0) }&.take(:queue)

      private

      # A worker looks at @nested after each item of @jobs. So if that has enough or is closed, all will look.
      def wake_a_worker
        @jobs << WAKE_UP if @jobs.size < @workers
      rescue ClosedQueueError
        nil
      end
    end
    private_constant :Backlog
  end
end
