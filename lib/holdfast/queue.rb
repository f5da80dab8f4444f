# frozen_string_literal: true

module Holdfast
  # @!method self.select(*sources, timeout: nil)
  #   Pops from whichever queue has an item, or reads whichever future is resolved. No source is starved.
  #   @return [Array(Queue, Object), Array(Future, Object), nil] the source and its item; nil after a timeout, or
  #     when all sources are closed and drained queues
  #   @raise [Exception] as Future#value does

  # A first-in, first-out queue that Ractors, threads and fibers can share. It has the methods of
  # +Thread::Queue+. A shareable item is passed by reference, and any other is copied by +push+.
  #
  #   jobs = Holdfast::Queue.new
  #   worker = Ractor.new(jobs) { |queue| queue.each { |job| puts job[:to] } }
  #   jobs << { to: "a@example.com" }
  #   jobs.close
  class Queue
    include Inspection

    # @!method initialize(items = nil)
    #   @param items [#to_a] the first items

    # @!method push(item, move: false)
    #   Adds an item. With no positional argument, the keywords are the item. Also +<<+ and +enq+.
    #   @param move [Boolean] give the item's IOs to the popper, and close them here
    #   @return [self]
    #   @raise [TypeError] if the item can't be copied
    #   @raise [ClosedQueueError]

    # @!method push_all(items, timeout: nil)
    #   Copies all the items, then adds them in order, waiting for room as it goes.
    #   @return [Integer] how many went in: fewer after a timeout, or if the queue is closed meanwhile
    #   @raise [ClosedQueueError] if it is closed before the first

    # @!method pop(non_block = false, timeout: nil)
    #   Takes the next item, waiting for one. Also +shift+ and +deq+.
    #   @yieldparam reason [:timeout, :closed] why there is no item
    #   @return [Object, nil] the item, or else the block's value or nil
    #   @raise [ThreadError] with +non_block+, if there is no item

    # @!method pop_many(max, timeout: nil)
    #   Takes up to +max+ items, waiting only for the first.
    #   @return [Array] empty after a timeout, or when closed and drained

    # @!method peek
    #   @return [Object, nil] the next item or a copy of it, which stays in the queue

    # @!method to_a
    #   @return [Array] the items or copies of them, which stay in the queue

    # @!method length
    #   Also +size+.
    #   @return [Integer]

    # @!method empty?
    #   @return [Boolean]

    # @!method num_waiting
    #   @return [Integer] how many threads and fibers wait to push or pop, in all Ractors

    # @!method clear
    #   Drops every item.
    #   @return [self]

    # @!method close
    #   Refuses later pushes and wakes every waiter. The items already in can still be popped.
    #   @return [self]

    # @!method closed?
    #   @return [Boolean]

    # Pops and yields one item at a time, until the queue is closed and drained.
    #
    # @return [self, Enumerator] an Enumerator without a block
    def each
      return to_enum(:each) unless block_given?

      # Not Kernel#loop, which would swallow a ClosedQueueError raised by the block.
      yield(pop { return self }) while true # rubocop:disable Style/InfiniteLoop
    end

    # @return [Hash] the +:size+, the +:max+ or nil, how many callers are +:waiting+, and whether it is +:closed+
    def stats = { size:, max: nil, waiting: num_waiting, closed: closed? }
  end

  # A Queue with a bound, whose +push+ waits for room. It has the methods of +Thread::SizedQueue+.
  class SizedQueue < Queue
    # @!method initialize(max)
    #   @param max [Integer] above zero; memory follows the items, not the bound

    # @!method push(item, non_block = false, timeout: nil, move: false)
    #   Adds an item as Queue#push does, waiting for room.
    #   @return [self, nil] nil after a timeout
    #   @raise [ThreadError] with +non_block+, if there is no room

    # @!attribute max
    #   The bound. Items beyond a lower bound stay.
    #   @return [Integer]

    # @return [Hash] as Queue#stats
    def stats = super.merge(max:)
  end
end
