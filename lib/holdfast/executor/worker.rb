# frozen_string_literal: true

module Holdfast
  class Executor
    # The life of one of a pool's Ractors.
    #
    # A *spare* is one more worker, which takes the place of one whose job waits for a nested job. It serves
    # only its inbox, and may have a spare of its own. So a nested job has a stack and a thread to itself.
    class Worker
      # After this many seconds with nothing to do, a spare ends.
      SPARE_IDLE_TIME = 1
      # A Ractor that waits takes a descriptor. So the spares beyond this many in a chain run nested jobs on the
      # waiter's own stack, and start another spare only when that holds so many.
      SPARES_IN_A_CHAIN = 32
      JOBS_ON_A_STACK = 100
      # Seconds between attempts to start a worker in the place of another.
      RETRY_AFTER = 0.1
      KEY = :__holdfast_worker__
      private_constant :SPARE_IDLE_TIME, :SPARES_IN_A_CHAIN, :JOBS_ON_A_STACK, :RETRY_AFTER, :KEY

      # A job for the main Ractor, which starts a worker in the place of one whose thread was ended.
      Replacement = Struct.new(:pool, :inbox, :level) do
        def call
          pool.start_ractor(inbox, level)
        rescue ThreadError # The process has too many threads just now, and the accepted jobs still need a worker.
          sleep RETRY_AFTER
          retry
        ensure
          pool.ractor_ended
        end
      end
      private_constant :Replacement

      def self.start(pool, *place) = Ractor.new(pool, *place, name: pool.name) { |*all| Worker.new(*all).run }

      # The worker of +pool+ in whose Ractor the caller runs, or nil.
      def self.of(pool)
        worker = Ractor.current[KEY]
        worker if worker&.pool.equal?(pool)
      end

      attr_reader :pool

      # @param level [Integer] 0 for a worker that serves the backlog, and for a spare one more than its owner's
      def initialize(pool, inbox, level)
        @level = level
        @pool = pool
        @backlog = pool.backlog
        @inbox = inbox
        # The inboxes of its spares. One runs only the jobs that this worker waits for, so that no other can
        # be in their way. The second runs other nested jobs, while the one waited for runs elsewhere.
        @spares = {}
      end

      def run
        Ractor.current[KEY] = self
        # Or what a job prints would stay in this Ractor's buffer until the process ends.
        $stdout.sync = true
        Thread.handle_interrupt(BETWEEN_JOBS) { @inbox ? serve_inbox : serve_backlog }
        done = true
      ensure
        @spares.each_value(&:close)
        done ? @pool.ractor_ended : ask_for_replacement
      end

      # Has the job in +ticket+ run, unless another worker takes it first. Only a caller that would wait for
      # the job's end whatever happens is +patient+ enough to run it itself.
      def need(ticket, patient)
        stacked = Thread.current[KEY] || 0
        return give(:needed, ticket) unless patient && @level > SPARES_IN_A_CHAIN && stacked < JOBS_ON_A_STACK

        run_here(ticket, stacked)
      end

      # Has other nested jobs run until +future+ is resolved. A spare doesn't, which bounds their number.
      def fill_in_until(future) = @inbox || give(:others, future)

      private

      def run_here(ticket, stacked)
        Thread.current[KEY] = stacked + 1
        Thread.handle_interrupt(BETWEEN_JOBS) { @pool.run(ticket.take(:inbox)) }
      ensure
        Thread.current[KEY] = stacked
      end

      def give(spare, task)
        Thread.handle_interrupt(UNINTERRUPTED) do
          next if tell(spare, task)

          @spares[spare] = Queue.new([task]).tap { |inbox| @pool.start_ractor(inbox, @level + 1) }
        end
      end

      def tell(spare, task)
        @spares[spare]&.push(task)
      rescue ClosedQueueError
        false
      end

      # Takes jobs of both kinds in turn.
      def serve_backlog
        until @pool.inherited?
          job = @backlog.pop
          break if job.nil? && @backlog.finished?

          @pool.run(job)
          @pool.run(@backlog.pop_nested)
        end
      end

      def serve_inbox
        until @pool.inherited?
          case task = @inbox.pop(timeout: SPARE_IDLE_TIME) { |reason| reason }
          when :closed then return
          when :timeout then @inbox.close
          when Future then fill_in(task)
          else @pool.run(task.take(:inbox))
          end
        end
      end

      def fill_in(future)
        return if future.ticket.way_taken == :inbox # The other spare has the waiting worker's place.

        @pool.run(@backlog.pop_nested) until @backlog.nested_count.zero? || future.resolved?
      end

      # The process's exit ends this thread just as Thread.exit does, and a Ractor that started now would hold
      # the exit up. The main Ractor can tell the two apart: it starts no thread once it is exiting.
      def ask_for_replacement
        MAIN.post(Replacement.new(@pool, @inbox, @level).freeze) unless @pool.inherited?
      end
    end
    private_constant :Worker
  end
end
