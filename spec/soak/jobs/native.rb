# frozen_string_literal: true

require_relative "../items"
require_relative "../ledger"

module Soak
  # Threads that Ruby doesn't know carry Ruby's items, and exchange items of their own with it.
  class Native < Job
    def initialize
      super
      @ledger = Ledger.new
      @outbound = Holdfast::SizedQueue.new(32)
      @inbound, @made = Array.new(2) { Holdfast::Queue.new }
      # What native threads made and nobody has received yet: their count, and the sum of their numbers' squares.
      @count, @squares = Array.new(2) { Holdfast::Counter.new }
    end

    def roles = %i[send_out take_in]

    def main_roles = %i[shuttle exchange]

    def lone_roles = []

    def starves? = true

    def send_out(_random) = @ledger.send_numbers { |number| @outbound.push(Items.make(number)) && 1 }

    def take_in(_random)
      queue, item = Holdfast.select(@inbound, @made)
      receive(queue, [item])
      receive(queue, queue.pop_many(50, timeout: 0))
    end

    def shuttle(random)
      masked { finish(Probe.shuttle(@outbound, @inbound).tap { sleep random.rand(0.002) }) }
      sleep random.rand(0.02)
    end

    def exchange(random)
      masked do
        workers = [Probe.produce(@made, 0), Probe.consume(@made)]
        sleep random.rand(0.005)
        sent, kept = workers.each(&:stop).map { |worker| finish(worker) }
        tally(0...sent, 1)
        tally(kept.fetch(0, []), -1)
      end
      sleep 0.005 until @made.empty?
    end

    def in_child = [@outbound, @inbound].each { |queue| drain(queue) }

    def audit
      [@outbound, @inbound, @made].each { |queue| drain(queue) }
      check_equal("what native threads made, less what arrived", [@count.value, @squares.value], [0, 0])
      @ledger.audit
    end

    private

    def finish(worker)
      worker.stop
      sleep 0.0005 until worker.done?
      worker.outcome.last.value
    end

    def receive(queue, items)
      return items.each { |item| @ledger.receive(Items.number_of(item)) } unless queue == @made

      items.each { |_, number, text| check_equal("a native item", text, "0/#{number}/#{"x" * (number % 70)}") }
      tally(items.map { |_, number| number }, -1)
    end

    def tally(numbers, sign)
      @count.increment(sign * numbers.size)
      @squares.increment(sign * numbers.sum { |number| number**2 })
    end

    def drain(queue)
      receive(queue, queue.pop_many(100)) until queue.empty?
    end
  end
end
