# frozen_string_literal: true

# What Holdfast's queues add to Ruby's. The group provides `queue`, empty and with room for 100 items.
RSpec.shared_examples "a Holdfast queue" do
  describe "#pop with a block" do
    it "tells nil and false from a timeout and from a closed queue" do
      queue << nil << false
      popped = Array.new(3) { queue.pop(timeout: 0) { |reason| [reason] } }
      expect(popped).to eq([nil, false, [:timeout]])
      expect(queue.close.pop { |reason| [reason] }).to eq([:closed])
    end

    it "gives the reason after a wait too" do
      expect(queue.pop(timeout: 0.005, &:itself)).to eq(:timeout)
      popper = asleep { queue.pop(&:itself) }
      queue.close
      expect(popper.value).to eq(:closed)
    end

    it "hands a waiter nil as an item" do
      popper = asleep { queue.pop(&:itself) }
      queue << nil
      expect(popper.value).to be_nil
    end

    it "says :closed, not :timeout, when both hold" do
      expect(queue.close.pop(timeout: 0, &:itself)).to eq(:closed)
    end

    it "lets the block break, raise or use the queue" do
      expect(queue.pop(timeout: 0) { break :broke }).to eq(:broke)
      expect { queue.pop(timeout: 0) { raise IOError } }.to raise_error(IOError)
      expect(queue.pop(timeout: 0) { (queue << 1).pop }).to eq(1)
    end
  end

  describe "#push_all" do
    it "pushes in order and returns the count" do
      expect([queue.push_all([1, nil, [+"three"]]), queue.push_all([])]).to eq([3, 0])
      expect(drain(queue)).to eq([1, nil, ["three"]])
    end

    it "takes any Enumerable, and nothing else" do
      expect(queue.push_all(1..3)).to eq(3)
      expect { queue.push_all(4) }.to raise_error(TypeError)
      expect(drain(queue)).to eq([1, 2, 3])
    end

    it "gives each item a copy of its own" do
      text = +"text"
      queue.push_all([text, text])
      expect([text, *drain(queue)].uniq(&:object_id)).to eq(%w[text text text])
    end

    it "pushes nothing if one item can't be copied" do
      expect { queue.push_all([1, +"two", [proc {}]]) }.to raise_error(TypeError, /Proc/)
      expect(queue).to be_empty
    end

    it "raises on a closed queue" do
      expect { queue.close.push_all([1]) }.to raise_error(ClosedQueueError)
    end

    it "wakes a popper for each item" do
      poppers = Array.new(3) { asleep { queue.pop } }
      queue.push_all([1, 2, 3])
      expect(poppers.map(&:value)).to contain_exactly(1, 2, 3)
    end

    it_in_child "survives a hook that empties the Array" do
      items = Array.new(50) { |number| frozen_text(number) }
      items.unshift(Samples::Hooked.new(on_dump: [items, :clear]), Samples::Hooked.new(on_dump: [GC, :start]))
      count = queue.push_all(items)
      expect(drain(queue).drop(2)).to eq(Array.new([count - 2, 0].max) { |number| frozen_text(number) })
    end
  end

  describe "#pop_many" do
    it "takes up to max items, and doesn't wait for more" do
      queue.push_all([1, nil, [+"three"], 4])
      expect([queue.pop_many(3), queue.pop_many(3)]).to eq([[1, nil, ["three"]], [4]])
    end

    it "takes a huge max" do
      expect((queue << 1).pop_many(2**40)).to eq([1])
    end

    it "drains a closed queue, and then is empty" do
      (queue << 1).close
      expect([queue.pop_many(2), queue.pop_many(2)]).to eq([[1], []])
    end

    it "is empty when the queue is closed during the wait" do
      popper = asleep { queue.pop_many(2) }
      queue.close
      expect(popper.value).to eq([])
    end

    it "needs a positive Integer" do
      queue << 1
      [0, -1].each { |max| expect { queue.pop_many(max) }.to raise_error(ArgumentError) }
      [nil, "1"].each { |max| expect { queue.pop_many(max) }.to raise_error(TypeError) }
      expect(queue.size).to eq(1)
    end

    it "consumes only the item whose hook raises" do
      queue.push_all([1, [+"two"], Samples.unloadable, [+"four"], 5])
      expect { queue.pop_many(5) }.to raise_error(IOError, "can't load")
      expect(drain(queue)).to eq([1, ["two"], ["four"], 5])
    end
  end

  describe "#each" do
    it "pops until the queue is closed and drained, and returns it" do
      seen = []
      consumer = asleep { queue.each { |item| seen << item } }
      queue.push_all([1, nil, false, :closed, :timeout, [2, 3]])
      queue.close
      expect(consumer.value).to be(queue).and be_empty
      expect(seen).to eq([1, nil, false, :closed, :timeout, [2, 3]])
    end

    it "pops one item at a time" do
      queue.push_all([1, 2, 3])
      expect { queue.each { |item| raise IOError if item == 2 } }.to raise_error(IOError)
      expect(drain(queue)).to eq([3])
    end

    it "doesn't swallow the block's ClosedQueueError" do
      (queue << 1).close
      expect { queue.each { |item| queue << item } }.to raise_error(ClosedQueueError)
    end

    it "returns an Enumerator without a block" do
      queue.push_all([1, 2, 3])
      expect(queue.each).to be_an(Enumerator)
      expect([queue.each.first(2), queue.size]).to eq([[1, 2], 1])
    end
  end

  describe "#peek and #to_a" do
    it "don't wait on an empty queue" do
      expect([queue.peek, queue.to_a]).to eq([nil, []])
    end

    it "pop nothing, and work on a closed queue" do
      (queue << 1 << [+"two"]).close
      expect([queue.peek, queue.to_a, drain(queue)]).to eq([1, [1, ["two"]], [1, ["two"]]])
    end

    it "give new copies each time" do
      queue << [+"text"]
      queue.peek.first << " changed"
      queue.to_a.first.first << " changed"
      expect(queue.pop).to eq(["text"])
    end

    it "consume nothing when a hook raises" do
      queue << Samples.unloadable
      expect { queue.peek }.to raise_error(IOError)
      expect { queue.to_a }.to raise_error(IOError)
      expect(queue.size).to eq(1)
    end

    it_in_child "survive a hook that clears the queue and runs the GC" do
      off_stack do
        queue << Samples::Hooked.new(on_load: [queue, :clear]) << Samples::Hooked.new(on_load: [Heap, :collect])
        queue << frozen_text(1) << [frozen_text(2)]
      end
      expect(queue.to_a.drop(2)).to eq([frozen_text(1), [frozen_text(2)]])
    end
  end
end

# An item is in flight from when a waiter pops it without the GVL until that waiter has the GVL back.
RSpec.shared_examples "a queue with an item in flight" do
  def put_in_flight(pop = -> { queue.pop }, &make)
    popper = asleep(&pop)
    wait_until { queue.num_waiting == 1 }
    wake_and_hold_gvl { off_stack { queue << make.call } }
    popper
  end

  pops = {
    "pop" => ->(queue) { queue.pop },
    "pop_many" => ->(queue) { queue.pop_many(2).first },
    "Holdfast.select" => ->(queue) { Holdfast.select(Holdfast::Queue.new, queue).last }
  }
  pops.each do |name, pop|
    it_in_child "keeps it alive and in place for #{name}" do
      [->(number) { frozen_text(number) }, ->(number) { [frozen_text(number)] }].each_with_index do |make, kind|
        3.times do |round|
          popper = put_in_flight(-> { pop.call(queue) }) { make.call(round) }
          round == kind ? compact : collect
          expect(popper.value).to eq(make.call(round))
        end
      end
    end

    it "returns it to the front when #{name} is killed" do
      popper = put_in_flight(-> { pop.call(queue) }) { [+"first"] }
      queue << :second
      popper.kill.join
      expect(drain(queue)).to eq([["first"], :second])
    end
  end

  it "counts it as queued" do
    put_in_flight { :item }
    expect([queue.size, queue.empty?]).to eq([1, false])
  end

  it "isn't drained until it is claimed" do
    popper = put_in_flight { :item }
    queue.close
    popper.kill
    expect(queue.pop(&:itself)).to eq(:item)
  end

  it "is drained once it is claimed" do
    popper = put_in_flight { :item }
    expect([queue.close.pop(&:itself), popper.value]).to contain_exactly(:closed, :item).or contain_exactly(nil, :item)
  end

  it "has it in a forked child" do
    popper = put_in_flight { [+"item"] }
    pid = fork { exit!(queue.num_waiting.zero? && drain(queue << 2) == [["item"], 2]) }
    expect(Process.wait2(pid).last).to be_success
    expect(popper.value).to eq(["item"])
  end

  it_in_child "lets go of it once it is claimed" do
    queues = Array.new(20) { queue.is_a?(Holdfast::SizedQueue) ? queue.class.new(1) : queue.class.new }
    alive = survivors do |track|
      queues.each do |queue|
        popper = asleep { queue.pop && nil }
        queue << track[frozen_text(1)]
        popper.join
      end
    end
    expect(alive).to be < 5
    expect(queues).to all(be_empty)
  end
end
