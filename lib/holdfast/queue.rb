# frozen_string_literal: true

module Holdfast
  # A first-in, first-out queue that Ractors, threads and fibers can share. It has the methods of
  # +Thread::Queue+. A shareable item is passed by reference, and any other is copied by +push+.
  #
  #   jobs = Holdfast::Queue.new
  #   worker = Ractor.new(jobs) { |queue| queue.each { |job| puts job[:to] } }
  #   jobs << { to: "a@example.com" }
  #   jobs.close
  class Queue
    # Pops and yields one item at a time, until the queue is closed and drained.
    #
    # @return [self, Enumerator] an Enumerator without a block
    def each
      return to_enum(:each) unless block_given?

      # Not Kernel#loop, which would swallow a ClosedQueueError raised by the block.
      yield(pop { return self }) while true # rubocop:disable Style/InfiniteLoop
    end

    # @return [String] the class and the size, without the items
    def inspect
      "#<#{self.class} size=#{size}#{" closed" if closed?}>"
    rescue TypeError
      "#<#{self.class} uninitialized>"
    end
  end

  # A Queue with a bound, whose +push+ waits for room. It has the methods of +Thread::SizedQueue+.
  class SizedQueue < Queue
    # @return [String] the class, the size and the bound, without the items
    def inspect
      super.sub(/ size=\d+/) { |size| "#{size} max=#{max}" }
    end
  end
end
