# frozen_string_literal: true

module Holdfast
  class Executor
    # Consecutive items of a +map+ or +each+. Each is copied as it is added, so the source may reuse an object.
    class Batch
      # For how many seconds a worker waits for the rest of a batch, before it takes what there is.
      FILL_TIME = 0.001
      private_constant :FILL_TIME

      # @return [Integer] the position of its first item among all
      attr_reader :start

      def initialize(start, items)
        @start = start
        @items = Queue.new
        items.each { |item| @items << item }
        @full = Latch.new
        Ractor.make_shareable(self)
      end

      # @return [Object, nil] nil if a worker has taken the batch meanwhile
      def add(item)
        @items << item
      rescue ClosedQueueError
        nil
      end

      # Says that no more items will come.
      def close = @full.count_down

      def wait_until_full = @full.wait(FILL_TIME)

      # @return [Array] the items
      def take = @items.close.pop_many(@items.size)
    end
    private_constant :Batch
  end
end
