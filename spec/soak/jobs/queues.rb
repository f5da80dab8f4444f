# frozen_string_literal: true

require_relative "../items"
require_relative "../ledger"

module Soak
  # Items go through each kind of queue, by each kind of call.
  class Queues < Job
    BACKLOG = 3000 # enough for several rings

    def initialize
      super
      @ledger = Ledger.new
      @tight = Holdfast::SizedQueue.new(2)
      @ranked = Holdfast::PriorityQueue.new
      @queues = [Holdfast::Queue.new, Holdfast::SizedQueue.new(64), @tight, @ranked]
    end

    def roles = %i[produce consume]

    def starves? = true

    def produce(random)
      queue = @queues.sample(random:)
      return if queue.size > BACKLOG
      return push_batch(queue, random) if random.rand(10).zero?

      @tight.max = random.rand(1..4) if random.rand(50).zero?
      @ledger.send_numbers { |number| queue.push(Items.make(number), **options(queue, random)) ? 1 : 0 }
    end

    def consume(random)
      queue = @queues.sample(random:)
      case random.rand(6)
      when 0, 1 then receive(queue.pop_many(random.rand(1..80), timeout: brief(random)))
      when 2 then receive([queue.pop(timeout: brief(random))].compact)
      when 3 then [queue.peek, *@tight.to_a].compact.each { |item| Items.number_of(item) }
      else receive(Holdfast.select(*@queues, timeout: brief_or_none(random))&.drop(1) || [])
      end
    end

    def in_handler(random) = push_batch(@queues.sample(random:), random)

    def in_child
      @queues.each do |queue|
        check_equal("waiters in a child", queue.num_waiting, 0)
        drain(queue)
        check_equal("a child's own item", queue.push(:own, timeout: 0).pop, :own) if queue == @tight
      end
    end

    def audit
      @queues.each { |queue| drain(queue) }
      check_equal("waiters", @queues.map(&:num_waiting), [0] * 4)
      @ledger.audit
    end

    private

    def options(queue, random)
      return { priority: random.rand(5), delay: brief(random) } if queue == @ranked

      queue.respond_to?(:max) ? { timeout: brief_or_none(random) } : {}
    end

    # It doesn't wait: an interrupt would hide how many went in.
    def push_batch(queue, random)
      @ledger.send_numbers(random.rand(1..60)) do |*numbers|
        masked { queue.push_all(numbers.map { |number| Items.make(number) }, timeout: 0) }
      end
    end

    def receive(items) = items.each { |item| @ledger.receive(Items.number_of(item)) }

    def drain(queue)
      receive(queue.pop_many(100)) until queue.empty?
    end
  end
end
