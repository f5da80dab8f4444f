# frozen_string_literal: true

RSpec.describe "Holdfast.select" do
  let!(:first) { Holdfast::Queue.new }
  let!(:second) { Holdfast::SizedQueue.new(1000) }

  it "pops one item from a queue that has one" do
    second << [+"item"] << 2
    expect(Holdfast.select(first, second)).to match([be(second), ["item"]])
    expect(second.size).to eq(1)
  end

  it "tells a nil item from a timeout" do
    first << nil
    expect(Array.new(2) { Holdfast.select(first, second, timeout: 0) }).to eq([[first, nil], nil])
  end

  it "drains closed queues, and then gives nil at once" do
    (first << 1).close
    second.close
    expect(Array.new(2) { Holdfast.select(first, second) }).to eq([[first, 1], nil])
  end

  it "waits on while one queue is open" do
    selector = asleep { Holdfast.select(first, second) }
    first.close
    expect(selector.join(0.02)).to be_nil
    second << 1
    expect(selector.value).to eq([second, 1])
  end

  it_in_child "uses no CPU beside a closed queue" do
    expect(cpu_seconds_taken { Holdfast.select(first.close, second, timeout: 0.2) }).to be < 0.04
  end

  it "gives nil when the last queue closes" do
    selector = asleep { Holdfast.select(first, second) }
    [first, second].each(&:close)
    expect(selector.value).to be_nil
  end

  it "takes one item only when two arrive at once" do
    selector = asleep { Holdfast.select(first, second) }
    wake_and_hold_gvl { [first << 1, second << 2] }
    expect([selector.value.last, *drain(first), *drain(second)]).to contain_exactly(1, 2)
    expect([first, second].map(&:num_waiting)).to eq([0, 0])
  end

  it "passes on the wake-up of the queue that it doesn't pop" do
    20.times do
      selector = asleep { Holdfast.select(first, second) }
      poppers = [first, second].to_h { |queue| [queue, asleep { queue.pop }] }
      [first, second].each { |queue| queue << :item }
      wait_until { first.empty? && second.empty? && [selector, *poppers.values].one?(&:alive?) }
      expect([selector, *poppers.values].reject(&:alive?).flat_map(&:value).count(:item)).to eq(2)
      stop_threads
    end
  end

  it "starves no queue" do
    queues = Array.new(3) { Holdfast::Queue.new(1..600) }
    served = Array.new(600) { Holdfast.select(*queues).first }.tally
    expect(served.values_at(*queues)).to all(be > 100)
  end

  it "starves no queue when calls on other queues come between" do
    [first, second].each { |queue| queue.push_all([0] * 400) }
    others = Array.new(2) { Holdfast::Queue.new(1..400) }
    served = Array.new(400) { Holdfast.select(*others) && Holdfast.select(first, second).first }.tally
    expect(served.values_at(first, second)).to all(be > 100)
  end

  it "takes the same queue twice" do
    selector = asleep { Holdfast.select(first, first) }
    first << 1 << 2
    expect([selector.value, drain(first), first.num_waiting]).to eq([[first, 1], [2], 0])
  end

  it "takes many queues, and subclasses" do
    queues = Array.new(500) { Class.new(Holdfast::Queue).new }
    selector = asleep { Holdfast.select(*queues) }
    queues[321] << 1
    expect(selector.value).to eq([queues[321], 1])
  end

  it "raises if a hook does, and consumes that item" do
    first << Samples.unloadable << 2
    expect { Holdfast.select(first) }.to raise_error(IOError)
    expect(drain(first)).to eq([2])
  end

  it "needs a queue" do
    expect { Holdfast.select }.to raise_error(ArgumentError)
    expect { Holdfast.select(timeout: 0) }.to raise_error(ArgumentError)
  end

  it "refuses anything but Holdfast's queues, before it pops" do
    first << 1
    [Thread::Queue.new, nil, 1, [second]].each do |other|
      expect { Holdfast.select(first, other) }.to raise_error(TypeError)
    end
    expect(first.size).to eq(1)
  end
end
