# frozen_string_literal: true

require_relative "../items"
require_relative "../ledger"
require_relative "../vm"

module Soak
  # Jobs go to an executor and to the main Ractor, and succeed, fail, nest or are cancelled.
  class Executors < Job
    def initialize
      super
      @ledger = Ledger.new
      @executor = Holdfast::Atom.new(new_executor)
      @unread = Holdfast::Queue.new
    end

    def roles = %i[submit read traverse]

    # What the workers run. A job that is cancelled may run or not, so the ledger leaves it out.
    def call(item, how)
      number = Items.number_of(item)
      return runner.submit(self, item, :return).value if how == :nest
      return Holdfast.main.run(self, item, :return) if how == :main

      @ledger.receive(number) unless how == :cancel
      how == :raise ? raise(KeyError, number.to_s) : item
    end

    def submit(random)
      return if @unread.size > 200

      how = %i[return return raise nest main cancel].sample(random:)
      return runner.submit(self, Items.make(1), how).cancel if how == :cancel

      @ledger.send_numbers do |number|
        @unread << [number, runner.submit(self, Items.make(number), how)]
        1
      end
    end

    def read(random)
      number, future = @unread.pop(timeout: brief(random))
      check_outcome(number, future) if future&.wait(brief_or_none(random))
    ensure
      @unread << [number, future] if future && !future.resolved?
    end

    def traverse(random)
      return unless ractors?

      numbers = 1..random.rand(200)
      items = @executor.value.map(numbers.lazy.map { |number| Items.make(number) }) { |item| item }
      check_equal("a map's results", items.map { |item| Items.number_of(item) }, numbers.to_a)
    end

    def in_child
      check(@unread.to_a.all? { |_, future| future.resolved? }) { "a future is pending in a child" }
      check_equal("a child's own job", runner.submit { :own }.value, :own)
    end

    def audit
      check_outcome(*@unread.pop) until @unread.empty?
      retired = @executor.get_and_set(new_executor).tap(&:shutdown)
      check(retired.wait_for_termination(PATIENCE) && retired.stats[:pending].zero?) { retired.inspect }
      Waiting.wait_until { Ractor.count == 1 }
      @ledger.audit
    end

    private

    def new_executor = Holdfast::Executor.new(2, max_queue: 4)

    # A round with no other Ractor is where Ruby 3 forks, compacts and abandons fibers, so none may start in it.
    def ractors? = VM.fibers_anywhere? || Ractor.count > 1

    def runner = ractors? ? @executor.value : Holdfast.main

    def check_outcome(number, future)
      check_equal("a job's result", Items.number_of(future.value(timeout: PATIENCE)), number)
    rescue KeyError => e
      check_equal("a job's error", e.message, number.to_s)
    end
  end
end
