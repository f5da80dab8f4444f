# frozen_string_literal: true

# Thread::Queue's API. The group provides `queue`, empty and with room for 100 items.
RSpec.shared_examples "a Thread::Queue" do
  it "has every method of Ruby's own" do
    model = Thread.const_get(described_class.name.split("::").last)
    expect(queue).to respond_to(*(model.instance_methods - Object.instance_methods - [:marshal_dump]))
  end

  %i[push enq <<].zip(%i[pop deq shift]).each do |push, pop|
    it "is first in, first out with #{push} and #{pop}" do
      [1, :two, "three"].each { |item| expect(queue.public_send(push, item)).to be(queue) }
      expect(Array.new(3) { queue.public_send(pop) }).to eq([1, :two, "three"])
      expect(queue.public_send(pop, timeout: 0)).to be_nil
    end
  end

  it "counts its items" do
    expect(queue).to have_attributes(size: 0, length: 0, empty?: true, num_waiting: 0, closed?: false)
    queue << nil << false
    expect(queue).to have_attributes(size: 2, length: 2, empty?: false)
  end

  it "keeps order while it grows and shrinks" do
    popped = (0...5000).each_slice(50).flat_map do |numbers|
      numbers.each { |number| queue << number }
      Array.new([queue.size - 7, 0].max) { queue.pop }
    end
    expect(popped + drain(queue)).to eq((0...5000).to_a)
  end

  describe "#push" do
    it "needs an item" do
      expect { queue.push }.to raise_error(ArgumentError)
      expect(queue).to be_empty
    end

    it "takes keywords as the item when there is no other" do
      verbose = $VERBOSE
      $VERBOSE = nil # Two of these calls are ambiguous, and warn.
      queue.push(id: 1).push(timeout: 5).push(move: true).enq("name" => 1, id: 2)
      expect(drain(queue)).to eq([{ id: 1 }, { timeout: 5 }, { move: true }, { "name" => 1, id: 2 }])
    ensure
      $VERBOSE = verbose
    end

    it "takes a Hash as the item, whatever its keys" do
      queue << {} << { timeout: 1 }
      queue.push({ move: true })
      expect(drain(queue)).to eq([{}, { timeout: 1 }, { move: true }])
    end

    it "refuses an unknown keyword after an item" do
      expect { queue.push(1, colour: :red) }.to raise_error(ArgumentError, /colour/)
      expect(queue).to be_empty
    end
  end

  describe "#pop" do
    it "raises in place of waiting when non_block is truthy" do
      [true, 1, "yes"].each { |flag| expect { queue.pop(flag) }.to raise_error(ThreadError, "queue empty") }
      expect((queue << 1).pop(true)).to eq(1)
    end

    it "waits when non_block is false or nil" do
      poppers = [false, nil].map { |flag| asleep { queue.pop(flag) } }
      queue << 1 << 2
      expect(poppers.map(&:value)).to contain_exactly(1, 2)
    end

    it "refuses a timeout with non_block" do
      queue << 1
      expect { queue.pop(true, timeout: 1) }.to raise_error(ArgumentError, /timeout if non_block is enabled/)
      expect(queue.pop(true, timeout: nil)).to eq(1)
    end

    it "refuses other arguments" do
      queue << 1
      expect { queue.pop(false, 1) }.to raise_error(ArgumentError)
      expect { queue.pop(wait: 1) }.to raise_error(ArgumentError, /wait/)
      expect(queue.size).to eq(1)
    end
  end

  describe "#clear" do
    it "drops the items and returns the queue, which still works" do
      queue << 1 << +"two"
      expect(queue.clear).to be(queue).and be_empty
      expect((queue << 3).pop).to eq(3)
    end

    it "leaves a popper waiting" do
      popper = asleep { queue.pop }
      queue.clear << 1
      expect(popper.value).to eq(1)
    end

    it "leaves a closed queue closed" do
      expect((queue << 1).close.clear).to be_closed.and be_empty
    end
  end

  describe "#close" do
    it "returns the queue, and can be repeated" do
      expect(queue.close.close).to be(queue).and be_closed
    end

    it "makes a push raise" do
      expect { queue.close << 1 }.to raise_error(ClosedQueueError, "queue closed")
      expect(queue).to be_empty
    end

    it "lets the items drain, and then gives nil at once" do
      (queue << 1 << 2).close
      expect([queue.pop, queue.pop, queue.pop, queue.pop(timeout: 600)]).to eq([1, 2, nil, nil])
      expect { queue.pop(true) }.to raise_error(ThreadError, "queue empty")
    end

    it "wakes every waiting popper" do
      poppers = Array.new(3) { asleep { queue.pop } }
      wait_until { queue.num_waiting == 3 }
      (queue << 1).close
      expect(poppers.map(&:value)).to contain_exactly(1, nil, nil)
      expect(queue.num_waiting).to eq(0)
    end

    it "wakes a waiting fiber" do
      popped = []
      Scheduler.run do
        Fiber.schedule { popped << queue.pop }
        queue.close
      end
      expect(popped).to eq([nil])
    end

    it_in_child "wakes poppers in several Ractors, which drain it first" do
      ractors = Array.new(3) { Ractor.new(queue) { |queue| Enumerator.produce { queue.pop }.take_while(&:itself) } }
      wait_until { queue.num_waiting == 3 }
      50.times { |number| queue << number }
      queue.close
      expect(ractors.flat_map { |ractor| value_of(ractor) }).to match_array(0...50)
    end
  end

  it_in_child "works in a signal handler" do
    seen = nil
    trap("USR1") { seen = [(queue << [+"copied"] << 2).size, queue.pop, queue.clear.close.closed?] }
    Process.kill("USR1", Process.pid)
    expect(wait_until { seen }).to eq([2, ["copied"], true])
  end

  it "gives a forked child a copy of its own" do
    queue << 1 << [+"two"]
    in_child { expect(drain(queue << 3)).to eq([1, ["two"], 3]) }
    expect(drain(queue)).to eq([1, ["two"]])
  end

  it "raises TypeError until it is initialized" do
    blank = described_class.allocate
    calls = [[:push, 1], [:pop], [:size], [:empty?], [:clear], [:peek], [:to_a], [:push_all, [1]], [:pop_many, 1]]
    calls.each { |call| expect { blank.public_send(*call) }.to raise_error(TypeError, /not initialized/) }
    expect { Holdfast.select(blank) }.to raise_error(TypeError, /not initialized/)
    expect(blank.inspect).to include(described_class.name)
  end
end
