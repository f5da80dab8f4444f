# frozen_string_literal: true

RSpec.describe Holdfast::PriorityQueue do
  let!(:queue) { described_class.new }

  popping = Module.new do
    def self.build = Holdfast::PriorityQueue.new
    def self.wait(queue, **timeout) = queue.pop(**timeout)
    def self.release(queue) = queue.push([+"item"], priority: 3)
    def self.result(_queue) = ["item"]
    def self.timed_out = nil
    def self.waiters(queue) = queue.num_waiting
  end

  it_behaves_like "a shareable container"
  it_behaves_like "a Holdfast queue"
  it_behaves_like "a queue with an item in flight"
  it_behaves_like "a call that waits", popping
  it_behaves_like "a holder of objects", (Module.new do
    extend QueueHolder
    def self.build = Holdfast::PriorityQueue.new
  end)

  it "pops as a sorted Array does, for seeded random pushes and pops" do
    priorities = [-2**63, -1.5, -1, -0.0, 0, 0.5, 1/2r, 1, 1.0, 2**60, (2**60) + 1, (2**63) - 1, Float::INFINITY]
    20.times do |seed|
      random = Random.new(seed)
      model = []
      queue.clear
      300.times do |number|
        model << [priorities.sample(random:), number]
        queue.push([number], priority: model.last.first)
        next unless random.rand < 0.2

        expected = model.sort!.map { |_, item| [item] }
        count = random.rand(1..4)
        expect([queue.to_a, queue.peek, queue.pop_many(count)]).to eq([expected, expected.first, expected.first(count)])
        model.shift(count)
      end
    end
  end

  it "gives priority 0 to what is pushed without one" do
    ranked = described_class.new([:first]).push(:last, priority: 1).push(:urgent, priority: -1)
    ranked.push(id: 1).push_all([:batch])
    expect(drain(ranked)).to eq([:urgent, :first, { id: 1 }, :batch, :last])
  end

  it "refuses a priority or a delay that is no usable number, and stays as it was" do
    { { priority: "high" } => TypeError, { priority: Float::NAN } => ArgumentError, { priority: 2**64 } => RangeError,
      { delay: "1" } => TypeError, { delay: Float::NAN } => ArgumentError, { after: 1 } => ArgumentError }
      .each { |options, error| expect { queue.push(1, **options) }.to raise_error(error) }
    expect(queue).to be_empty
  end

  it "refuses a push once closed" do
    expect { queue.close.push(1, delay: 1) }.to raise_error(ClosedQueueError)
  end

  describe "a delayed item" do
    it "counts toward the size, but can't be popped yet" do
      queue.push(:later, delay: Float::INFINITY, priority: -1).push(:now, delay: -1)
      expect([queue.size, queue.to_a, queue.pop]).to eq([2, %i[now later], :now])
      expect([queue.peek, queue.pop(timeout: 0.01) { |reason| reason }]).to eq([nil, :timeout])
    end

    it "comes no sooner than its delay" do
      expect(seconds_taken { expect(queue.push(:item, delay: 0.05).pop).to eq(:item) }).to be >= 0.05
    end

    it "wakes every popper that was sleeping until a later one" do
      queue.push(:distant, delay: 3600)
      poppers = Array.new(3) { asleep { queue.pop } }
      wait_until { queue.num_waiting == 3 }
      3.times { |number| queue.push(number, delay: 0.01 * (number + 1)) }
      expect(poppers.map(&:value).sort).to eq([0, 1, 2])
    end

    it "still comes from a closed queue, which only then is drained for all" do
      queue.push(:item, delay: 0.05).close
      poppers = Array.new(3) { Thread.new { queue.pop { |reason| reason } } }
      expect(poppers.map(&:value).sort).to eq(%i[closed closed item])
    end

    it "wakes Holdfast.select" do
      selector = asleep { Holdfast.select(Holdfast::Queue.new, queue) }
      queue.push(:item, delay: 0.02)
      expect(selector.value).to eq([queue, :item])
    end

    it "wakes a fiber" do
      popped = nil
      Scheduler.run do
        Fiber.schedule { popped = queue.pop }
        queue.push(:item, delay: 0.02)
      end
      expect(popped).to eq(:item)
    end

    it_in_child "wakes another Ractor, and is kept alive meanwhile" do
      off_stack { queue.push([frozen_text(1)], delay: 0.1) }
      collect
      compact
      expect(in_ractor(queue) { |queue| queue.pop.first }).to eq(frozen_text(1))
    end
  end
end
