# frozen_string_literal: true

require_relative "../ledger"

module Soak
  # Ruby awaits Rust's futures and drops them half way, and answers native threads through futures of theirs.
  class Bridge < Job
    QUESTIONS = 20

    def initialize
      super
      @ledger = Ledger.new
      @numbers = Holdfast::SizedQueue.new(4)
      @questions = Holdfast::Queue.new
    end

    def roles = %i[push await poll_once]

    def main_roles = %i[answer work]

    def push(random) = @ledger.send_numbers { |number| @numbers.push([number], timeout: brief(random)) ? 1 : 0 }

    def await(random)
      receive(Probe.await_pop(@numbers, brief(random)))
    rescue Holdfast::TimeoutError
      nil
    end

    # The task is dropped while it waits, or else after it was woken for an item.
    def poll_once(random)
      task = Probe::Task.pop(@numbers)
      parcel, = task.poll
      parcel ? receive(parcel.value) : dawdle(random)
    ensure
      task&.drop
    end

    def answer(random)
      masked do
        asker = Probe.ask(@questions, QUESTIONS)
        QUESTIONS.times { @questions.pop.then { |number, reply| reply.fulfill(number * 2) && dawdle(random) } }
        sleep 0.0005 until asker.done?
        check_equal("the sum of the answers", asker.outcome.last.value, QUESTIONS * (QUESTIONS - 1))
      end
      sleep 0.001 # where a kill lands, since every wait above is masked
    end

    def work(_random)
      Probe.finish_work
      Probe.work(true)
      check_equal("the wake-ups", Probe.await_wake_ups(3, true, PATIENCE), 3)
    end

    def audit
      receive(@numbers.pop) until @numbers.empty?
      check_equal("live futures, and waiters", [Probe.alive, @numbers.num_waiting], [0, 0])
      @ledger.audit
    end

    private

    def receive(item) = @ledger.receive(item.first)
  end
end
