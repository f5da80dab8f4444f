# frozen_string_literal: true

# Examples that give blocks to an executor. Ruby 3 shares a block only with its self, so here that is a module.
module Scenarios
  def scenario(description, **metadata, &body)
    it(description, caller:, **metadata) do
      helpers = [RSpec::Matchers, Waiting, ChildProcess, Ractors, Heap, Helpers]
      in_child { Module.new.extend(*helpers).instance_exec(&body) }
    end
  end

  # What a scenario can call, beside the usual helpers.
  module Helpers
    # Keeps `count` of the executor's workers busy until the latch that it returns is opened.
    def occupy(executor, count = executor.size)
      started = Holdfast::Latch.new(count)
      Holdfast::Latch.new.tap do |gate|
        count.times { executor.post(started, gate) { |started, gate| started.count_down || gate.wait } }
        started.wait
      end
    end

    # Returns true once `latch` has been reached by as many as its count, which takes that many workers.
    def meet(latch) = latch.count_down || latch.wait(Waiting::PATIENCE)

    def reason_of(future) = future.wait && future.reason
  end
end
