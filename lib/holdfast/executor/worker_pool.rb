# frozen_string_literal: true

require_relative "backlog"
require_relative "job_future"
require_relative "worker"

module Holdfast
  class Executor
    # Accepts an executor's jobs in one process, and starts as many workers as they need.
    class WorkerPool
      # The finalizer of an Executor.
      Closer = Struct.new(:runner) do
        def call(_object_id) = runner.current.shutdown
      end

      attr_reader :size, :name, :backlog, :terminated

      def initialize(size, max_queue, name)
        @size = size
        @max_queue = max_queue
        @name = name
        @label = name ? "executor #{name}" : "an executor"
        @backlog = Backlog.new(size, max_queue)
        @accepted, @completed = Array.new(2) { Counter.new }
        # The Ractors that serve the backlog, and those together with the spares.
        @workers, @ractors = Array.new(2) { Counter.new }
        @starting = Monitor.new
        @terminated = Latch.new
        @this_process = JobFuture.new
        Ractor.make_shareable(self)
      end

      def inherited? = @this_process.resolved?

      def for_child = WorkerPool.new(size, @max_queue, name).tap { |pool| pool.shutdown if shut_down? }

      # @return [Future, nil] nil if there was no room within +timeout+
      def submit(callable, arguments, timeout = Float::INFINITY)
        if Worker.of(self)
          future = NestedFuture.new(self)
          push_nested(future.ticket, Job.build(future, callable, arguments))
        else
          future = JobFuture.new
          push(Job.build(future, callable, arguments), timeout)
        end && future
      end

      def post(callable, arguments)
        job = Job.build(nil, callable, arguments)
        Worker.of(self) ? push_nested(Ticket.new, job) : push(job, Float::INFINITY)
      end

      def shutdown
        Thread.handle_interrupt(UNINTERRUPTED) do
          @backlog.close
          @terminated.count_down if @ractors.value.zero?
        end
      end

      def shut_down? = @backlog.closed?

      def shutdown_error = ShutdownError.new("#{@label} is shut down, and takes no more jobs")

      def stats
        completed = @completed.value
        { name:, size:, max_queue: @max_queue, workers: @ractors.value, pending: @accepted.value - completed,
          completed:, shutdown: shut_down? }
      end

      # Runs a job, if there is one. A worker whose last job has forked runs no more in the child.
      def run(job) = job && !inherited? && Job.run(job, @completed, @label)

      # Starts a worker that serves +inbox+, or with nil the backlog.
      def start_ractor(inbox, level)
        @ractors.increment
        started = Worker.start(self, inbox, level)
      ensure
        ractor_ended unless started
      end

      def ractor_ended
        @terminated.count_down if @ractors.decrement.zero? && shut_down?
      end

      private

      def push(job, timeout) = @backlog.with_room(timeout) { accept { @backlog.push(job) } }

      def push_nested(ticket, job)
        ticket.value = job
        accept { @backlog.push_nested(ticket) }
      end

      # Counts the job that the block queues. Its worker starts first, so that a failure to start refuses it.
      def accept
        Thread.handle_interrupt(UNINTERRUPTED) do
          accepted = @accepted.increment
          add_worker if @workers.value < @size && @workers.value < accepted - @completed.value
          yield
          queued = true
        rescue ClosedQueueError
          raise shutdown_error, cause: nil
        ensure
          @accepted.decrement unless queued
        end
      end

      def add_worker
        @starting.synchronize do
          raise shutdown_error if shut_down?

          start_ractor(nil, 0) && @workers.increment if @workers.value < @size
        end
      end
    end
    private_constant :WorkerPool
  end
end
