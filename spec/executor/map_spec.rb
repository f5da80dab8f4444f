# frozen_string_literal: true

RSpec.describe "Executor#map and #each" do
  extend Scenarios

  scenario "give what Enumerable's do, for any Enumerable" do
    sources = [[], [nil, false, [1, 2]], 1..20_000, { a: 1, b: 2 }, %w[a b].each_with_index, (1..9).lazy.select(&:odd?)]
    sources.each do |items|
      expect(Holdfast.map(items) { |first, second| [first, second] }).to eq(items.to_a.map { |a, b| [a, b] })
      expect(Holdfast.each(items) { |item| [item].clear }).to be(items)
    end
    expect(Holdfast.map(Holdfast::Queue.new([1, 2]).close, ->(item) { -item })).to eq([-1, -2])
  end

  it "refuse wrong arguments" do
    callable = Struct.new(:unused) { def call(item) = item }.new
    expect { Holdfast.map(1, callable) }.to raise_error(TypeError, /Enumerable/)
    expect { Holdfast.map([1]) }.to raise_error(ArgumentError, /block/)
    expect { Holdfast.each([1], callable, &:itself) }.to raise_error(ArgumentError, /not both/)
    expect { Holdfast.map([1], callable, timeout: "1") }.to raise_error(TypeError)
  end

  scenario "keep the order when later items end first" do
    executor = Holdfast::Executor.new(2)
    rest = Holdfast::Latch.new(99)
    expect(executor.map(0..99) { |number| (number.zero? ? rest.wait : !rest.count_down) && number }).to eq([*0..99])
  end

  scenario "copy each item as it is read and each result as it is made" do
    buffer = +""
    source = Enumerator.new { |out| 3000.times { |number| out << buffer.replace(number.to_s) } }
    results = Holdfast.map(source) { |text| (Thread.current[:reused] ||= +"").replace(text) }
    expect(results).to eq(Array.new(3000, &:to_s))
  end

  scenario "send tiny items in few jobs, and keep no results in each" do
    executor = Holdfast::Executor.new(2)
    sum = Holdfast::Counter.new
    executor.each(1..100_000) { |number| sum.increment(number) && Mutex.new }
    expect([sum.value, executor.stats[:completed]]).to match([5_000_050_000, be < 10_000])
  end

  scenario "spread a few slow items, also when they follow many quick ones" do
    executor = Holdfast::Executor.new(3)
    three = Holdfast::Latch.new(3)
    expect(executor.map(1..3) { meet(three) }).to all(be(true))
    two = Holdfast::Latch.new(2)
    results = executor.map([*[:quick] * 20_000, :slow, :meet, :meet]) do |kind|
      sleep 0.02 if kind == :slow
      kind != :meet || meet(two)
    end
    expect(results).to eq([true] * 20_003)
  end

  scenario "don't hold an item back while the source waits" do
    done = Holdfast::Counter.new
    source = Enumerator.new do |out|
      [2000, 4000, 6000].each { |total| 2000.times { out << 1 } && wait_until { done.value == total } }
    end
    Holdfast.each(source) { done.increment }
    expect(done.value).to eq(6000)
  end

  scenario "read only a bounded way ahead of an endless source" do
    executor = Holdfast::Executor.new(2)
    read, done = Array.new(2) { Holdfast::Counter.new }
    lead = 0
    source = Enumerator.produce { read.increment.tap { |count| lead = [lead, count - done.value].max } }
    expect { executor.each(source) { raise EOFError if done.increment > 200_000 } }.to raise_error(EOFError)
    expect(lead).to be < 50_000
  end

  describe "when stopped" do
    scenario "raise the first error once the running item has ended, and start no other" do
      executor = Holdfast::Executor.new(2)
      log = Holdfast::Queue.new
      both = Holdfast::Latch.new(2)
      gate = Holdfast::Latch.new
      caller = background do
        executor.each(1..100) { |number| meet(both) && (number == 1 ? raise(EOFError) : gate.wait && (log << number)) }
      end
      wait_until { executor.stats[:pending] == 1 && gate.num_waiting == 1 }
      expect([caller.join(0.02), gate.count_down]).to eq([nil, nil])
      expect { caller.join }.to raise_error(EOFError)
      expect(log.to_a).to eq([2])
    end

    scenario "do the same on an interrupt of the caller" do
      executor = Holdfast::Executor.new(1)
      log = Holdfast::Queue.new
      gate = Holdfast::Latch.new
      caller = background { executor.map(1..100) { |number| gate.wait && (log << number) } }
      wait_until { gate.num_waiting == 1 }
      caller.raise(EOFError)
      expect([caller.join(0.05), gate.count_down]).to eq([nil, nil])
      expect { caller.join }.to raise_error(EOFError)
      expect(executor.submit { log.to_a }.value).to eq([1])
    end

    scenario "time out, without waiting for workers that others keep busy" do
      [nil, 1].each do |max_queue|
        executor = Holdfast::Executor.new(1, max_queue:)
        gate = occupy(executor)
        runs = Holdfast::Counter.new
        expect { executor.each(1..9, timeout: 0.01) { runs.increment } }.to raise_error(Holdfast::TimeoutError)
        gate.count_down
        expect(executor.submit { runs.value }.value).to eq(0)
      end
    end

    scenario "raise whatever goes wrong with the source, an item or a result" do
      expect { Holdfast.map(Enumerator.new { |out| out << 1 << raise(EOFError) }) { nil } }.to raise_error(EOFError)
      expect { Holdfast.map([1, Mutex.new]) { nil } }.to raise_error(TypeError, /Mutex/)
      expect { Holdfast.map(1..) { Mutex.new } }.to raise_error(TypeError, /Mutex/)
      expect { Holdfast.map(1..) { Thread.exit } }.to raise_error(Holdfast::Error, /ended/)
      expect { Holdfast.map(1..) { |number| raise StopIteration if number } }.to raise_error(StopIteration)
    end

    scenario "raise ShutdownError if the executor is shut down before all is read" do
      executor = Holdfast::Executor.new(2)
      expect { executor.each(1..) { |n| executor.shutdown if n == 100 } }.to raise_error(Holdfast::ShutdownError)
      expect(executor.wait_for_termination).to be(true)
    end
  end

  scenario "let other fibers run under a scheduler" do
    gate = Holdfast::Latch.new
    results = nil
    Scheduler.run do
      Fiber.schedule { results = Holdfast.map(1..5) { |number| gate.wait && number } }
      Fiber.schedule { gate.count_down }
    end
    expect(results).to eq([*1..5])
  end
end
