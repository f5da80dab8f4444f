# frozen_string_literal: true

require_relative "../deadline"
require_relative "batch"

module Holdfast
  class Executor
    # The workers' side of one +map+ or +each+. It is the callable of each batch's job.
    class BatchRunner
      # A batch that has taken this many seconds has slower items than were expected, and shares out the rest.
      SPLIT_AFTER = 0.004
      private_constant :SPLIT_AFTER

      def initialize(pool, keeps_results:)
        @pool = pool
        @keeps_results = keeps_results
        @stopped = Counter.new
        @running = Atom.new(0)
        @outcomes = Queue.new
        @futures = Queue.new
        Ractor.make_shareable(self)
      end

      def call(callable, batch)
        # Counted first: either #stop waits for this batch, or this batch sees that it has been called.
        @running.update(&:succ)
        batch.wait_until_full
        run(callable, batch) unless stopped?
        done = true
      ensure
        @stopped.increment unless done
        @running.update(&:pred)
      end

      # Has no more items started, and waits for those that are running.
      def stop
        @stopped.increment
        @running.wait_until(&:zero?) unless @pool.inherited?
      end

      def stopped? = @stopped.value != 0

      # @return [Array] for each batch that has ended: its start, its count, its seconds and a Queue of its results
      def take_outcomes = drain(@outcomes)

      # @return [Array<Future>] those of the batches that were split off. Each is here before its parent's resolves.
      def take_futures = drain(@futures)

      private

      def drain(queue) = queue.empty? ? [] : queue.pop_many(queue.size)

      def run(callable, batch)
        began = Deadline.now
        items = batch.take
        results = Queue.new if @keeps_results
        count = call_each(Job.own(callable), items, results, began + SPLIT_AFTER)
        @outcomes << [batch.start, count, [Deadline.now - began, Float::EPSILON].max, results]
        split(callable, batch.start + count, items.drop(count)) unless count == items.size || stopped?
        items.clear # Frees its memory now. Items that allocate nothing bring on no GC.
      end

      # Returns how many were done. Each result is copied at once, so the callable may reuse an object.
      def call_each(callable, items, results, time_to_split)
        count = 0
        while count < items.size
          result = callable.call(items[count])
          results&.push(result)
          count += 1
          break if @stopped.value != 0 || Process.clock_gettime(Process::CLOCK_MONOTONIC) > time_to_split
        end
        count
      end

      def split(callable, start, items)
        size = items.size.fdiv(2 * @pool.size).ceil
        items.each_slice(size).with_index do |slice, index|
          batch = Batch.new(start + (index * size), slice).tap(&:close)
          @futures << @pool.submit(self, [callable, batch])
        rescue ShutdownError
          run(callable, batch) unless stopped? # These items were accepted before the shutdown.
        end
      end
    end
    private_constant :BatchRunner
  end
end
