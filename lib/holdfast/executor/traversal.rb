# frozen_string_literal: true

require_relative "../deadline"
require_relative "batch"
require_relative "batch_runner"

module Holdfast
  class Executor
    # The caller's side of one +map+ or +each+: reads the items into batches, and gathers the results.
    class Traversal
      # A batch should take this many seconds, which makes its own cost a small part.
      BATCH_TIME = 0.001
      MAX_BATCH_SIZE = 4096
      # A few quick items say little about the rest, so the size grows by this factor at most.
      GROWTH = 8
      private_constant :BATCH_TIME, :MAX_BATCH_SIZE, :GROWTH

      # @param results [Array, nil] receives the results, unless it is nil
      def initialize(pool, callable, results, timeout)
        @pool = pool
        @callable = callable
        @results = results
        @deadline = Deadline.new(timeout)
        @runner = BatchRunner.new(pool, keeps_results: !results.nil?)
        # Enough for each worker to find its next batch waiting.
        @window = 2 * pool.size
        @futures = []
        @batch_size = 1
        @count = @room = 0
      end

      def run(items)
        raise TypeError, "expected an Enumerable, not #{items.class}" unless items.respond_to?(:each)
        raise @pool.shutdown_error if @pool.shut_down?

        read(items)
        @batch&.close
        wait_for_batch until @futures.empty?
      ensure
        @batch&.close
        @runner.stop
      end

      private

      # each_entry makes one item of the values that each yields together, and Array#each is faster.
      def read(items)
        items.instance_of?(Array) ? items.each { |item| add(item) } : items.to_enum.each_entry { |item| add(item) }
      end

      def add(item)
        start_batch(item) unless @room.positive? && @batch.add(item)
        @count += 1
        @batch.close if (@room -= 1).zero?
      end

      # It is submitted with its first item, since the next may be long in coming.
      def start_batch(item)
        wait_for_batch while @futures.size >= @window || (@runner.stopped? && @futures.any?)
        time_out if @deadline.passed?
        @batch = Batch.new(@count, [item])
        @room = @batch_size
        @futures << (@pool.submit(@runner, [@callable, @batch], @deadline.left) || time_out)
      end

      def wait_for_batch
        future, = Holdfast.select(*@futures.first(@window), timeout: @deadline.left) || time_out
        @futures.delete_at(@futures.index(future))
        @futures.concat(@runner.take_futures)
        @runner.take_outcomes.each { |outcome| note(*outcome) }
      end

      def note(start, count, seconds, results)
        @results[start, count] = results.pop_many(count) if @results
        @batch_size = (count * (BATCH_TIME / seconds).clamp(0, GROWTH)).to_i.clamp(1, MAX_BATCH_SIZE)
      end

      def time_out = raise(TimeoutError, "timed out: not all the items were done")
    end
    private_constant :Traversal
  end
end
