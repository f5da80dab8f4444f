# frozen_string_literal: true

RSpec.describe "a job that waits for a job of its own executor" do
  extend Scenarios

  ["value", "value with a timeout", "wait", "select", "value on another thread"].each do |name|
    scenario "ends, with one worker and a full queue, by #{name}" do
      def self.result(future, how)
        case how
        when "value" then future.value
        when "value with a timeout" then future.value(timeout: 600)
        when "wait" then future.wait && future.value(timeout: 0)
        when "select" then Holdfast.select(Holdfast::Queue.new, future).last
        else Thread.new { future.value }.value
        end
      end

      executor = Holdfast::Executor.new(1, max_queue: 1)
      full = Holdfast::Latch.new
      parent = executor.submit(name) do |how|
        full.wait && Array.new(3) { |number| executor.submit { number } }.map { |future| result(future, how) }
      end
      executor.post { nil }
      full.count_down
      expect(parent.value).to eq([0, 1, 2])
    end
  end

  scenario "ends at any depth, with fewer descriptors than levels, and the Ractors that this took end once idle" do
    def self.descend(executor, depth)
      depth.zero? ? 0 : executor.submit { descend(executor, depth - 1) }.value + 1
    end

    Process.setrlimit(:NOFILE, 256)
    executor = Holdfast::Executor.new(2, max_queue: 1)
    expect(descend(executor, 2000)).to eq(2000)
    wait_until { executor.stats[:workers] == 2 }
  end

  scenario "gives up a timed wait, and selects among its jobs, at any depth" do
    def self.descend(executor, depth)
      return executor.submit { descend(executor, depth - 1) }.value if depth.positive?

      gate = Holdfast::Queue.new
      blocked = executor.submit(gate) { |queue| queue.pop || :closed }
      [blocked.wait(0.01), Holdfast.select(blocked, timeout: 0.01), gate.close && blocked.value]
    end

    expect(descend(Holdfast::Executor.new(1), 40)).to eq([false, nil, :closed])
  end

  scenario "runs each job of a tree once" do
    def self.fibonacci(executor, number)
      number < 2 ? number : [1, 2].map { |less| executor.submit { fibonacci(executor, number - less) } }.sum(&:value)
    end

    executor = Holdfast::Executor.new(2)
    expect([fibonacci(executor, 11), executor.stats]).to match([89, include(completed: 286, pending: 0)])
  end

  scenario "shares its jobs with idle workers" do
    executor = Holdfast::Executor.new(3)
    three = Holdfast::Latch.new(3)
    expect(executor.submit { Array.new(3) { executor.submit { meet(three) } }.map(&:value) }.value).to all(be(true))
  end

  scenario "may wait for a sibling, or map" do
    executor = Holdfast::Executor.new(1)
    outer = executor.submit { executor.submit(executor.submit { 1 }) { |sibling| sibling.value + 1 }.value }
    expect([outer.value, executor.map(1..3) { |n| executor.map(1..n) { _1 * n } }]).to eq([2, [[1], [2, 4], [3, 6, 9]]])
  end

  scenario "keeps its timeout, and outlives a job that ends its thread" do
    executor = Holdfast::Executor.new(1)
    gate = Holdfast::Latch.new
    outer = executor.submit do
      [reason_of(executor.submit { Thread.exit }).class, executor.submit { gate.wait }.wait(0.01)]
    end
    expect(outer.value).to eq([Holdfast::Error, false])
    executor.shutdown
    expect(executor.wait_for_termination(0.01)).to be(false)
    expect(gate.count_down || executor.wait_for_termination).to be(true)
  end

  scenario "has the jobs that it didn't wait for run, even after a shutdown" do
    executor = Holdfast::Executor.new(1, max_queue: 1)
    runs = Holdfast::Counter.new
    executor.post { 50.times { executor.post { runs.increment } } && executor.shutdown }
    expect([executor.wait_for_termination, runs.value]).to eq([true, 50])
  end

  scenario "leaves nothing behind for each job, while no worker is free" do
    executor = Holdfast::Executor.new(1)
    tickets = executor.submit do
      1000.times { executor.submit { nil }.value }
      executor.instance_variable_get(:@runner).current.backlog.nested_count
    end
    expect(tickets.value).to be <= 1
  end
end
