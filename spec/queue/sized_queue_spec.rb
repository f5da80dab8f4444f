# frozen_string_literal: true

require "objspace"

RSpec.describe Holdfast::SizedQueue do
  let!(:queue) { described_class.new(100) }
  let!(:full) { described_class.new(2) << 1 << 2 }

  def waiting_pushers(*items)
    items.map { |item| asleep { full << item } }.tap { wait_until { full.num_waiting == items.size } }
  end

  it_behaves_like "a shareable container", 1
  it_behaves_like "a Thread::Queue"
  it_behaves_like "a Holdfast queue"
  it_behaves_like "a queue with an item in flight"

  it_behaves_like "a holder of objects", (Module.new do
    extend QueueHolder
    def self.build = Holdfast::SizedQueue.new(1_000_000)
  end)

  it "is a Queue" do
    expect(described_class.superclass).to be(Holdfast::Queue)
  end

  it "has a short inspect" do
    expect(full.inspect).to eq("#<Holdfast::SizedQueue size=2 max=2>")
    expect(queue.close.inspect).to eq("#<Holdfast::SizedQueue size=0 max=100 closed>")
  end

  describe "the bound" do
    it "is converted as an Integer" do
      expect([3, 3.9, double(to_int: 3)].map { |max| described_class.new(max).max }).to eq([3, 3, 3])
    end

    it "must be given" do
      expect { described_class.new }.to raise_error(ArgumentError)
      expect { described_class.allocate.max }.to raise_error(TypeError)
    end

    { 0 => ArgumentError, -1 => ArgumentError, "1" => TypeError, nil => TypeError, 2**70 => RangeError }
      .each do |max, error|
      it "can't be #{max.inspect}" do
        message = error == ArgumentError ? "queue size must be positive" : //
        expect { described_class.new(max) }.to raise_error(error, message)
        expect { full.max = max }.to raise_error(error, message)
        expect(full.max).to eq(2)
      end
    end

    [2**40, (2**63) - 1].each do |max|
      it "costs no memory at #{max}" do
        full.max = max
        [described_class.new(max) << 1 << 2, full].each do |huge|
          expect([huge.max, (huge << 3).to_a]).to eq([max, [1, 2, 3]])
          expect(ObjectSpace.memsize_of(huge)).to be < 100_000
        end
      end
    end
  end

  describe "#push" do
    it "raises in place of waiting when non_block is truthy" do
      %i[push enq <<].each do |push|
        expect { full.public_send(push, 3, true) }.to raise_error(ThreadError, "queue full")
      end
      expect([queue.push(1, true), drain(full)]).to eq([queue, [1, 2]])
    end

    it "refuses a timeout with non_block" do
      expect { queue.push(1, true, timeout: 1) }.to raise_error(ArgumentError, /timeout if non_block is enabled/)
      expect(queue).to be_empty
    end

    it "raises on a closed queue, full or not" do
      expect { full.close << 3 }.to raise_error(ClosedQueueError)
      expect { full.push(3, timeout: 600) }.to raise_error(ClosedQueueError)
      expect { queue.close.push(3, true) }.to raise_error(ClosedQueueError)
    end

    it "copies the item before it waits" do
      text = +"before"
      pusher, = waiting_pushers(text)
      text.replace("after")
      expect([full.pop, full.pop, full.pop, pusher.value]).to eq([1, 2, "before", full])
    end

    it "returns normally once its item is in, though the queue closes before it has the GVL back" do
      pusher, = waiting_pushers(3)
      wake_and_hold_gvl { full.pop }
      full.close
      pushed = begin
        pusher.value && [3]
      rescue ClosedQueueError
        []
      end
      expect(drain(full)).to eq([2, *pushed])
    end

    it_in_child "keeps the frozen parts of its item through compaction while it waits" do
      item = []
      off_stack { item << frozen_text(1) << { key: frozen_text(2) } }
      waiting_pushers(item)
      item.clear
      collect
      compact
      expect(Array.new(3) { full.pop }.last).to eq([frozen_text(1), { key: frozen_text(2) }])
    end

    it_in_child "keeps a young item alive in an old queue after a wait" do
      [-> { frozen_text(1) }, -> { [frozen_text(1)] }].product(%i[push push_all]).each do |make, push|
        queue = described_class.new(1) << 0
        age
        pusher = asleep { queue.public_send(push, push == :push ? make.call : [make.call]) && nil }
        queue.pop
        pusher.join
        GC.verify_internal_consistency
        2.times { collect(full_mark: false) }
        expect(queue.pop).to eq(make.call)
      end
    end

    it "finds no room while an item is in flight" do
      queue.max = 1
      popper = asleep { queue.pop }
      wake_and_hold_gvl { queue << 1 }
      expect { queue.push(2, true) }.to raise_error(ThreadError, "queue full")
      expect([queue.push(2), popper.value, queue.pop]).to eq([queue, 1, 2])
    end
  end

  describe "waiting pushers" do
    it "are woken by clear" do
      pushers = waiting_pushers(3, 4)
      full.clear
      pushers.each(&:join)
      expect(drain(full)).to contain_exactly(3, 4)
    end

    it "are woken by pop_many and by Holdfast.select" do
      pushers = waiting_pushers(3, 4, 5)
      expect(full.pop_many(2)).to eq([1, 2])
      wait_until { pushers.one?(&:alive?) }
      first = Holdfast.select(full).last
      pushers.each(&:join)
      expect([first, *drain(full)]).to contain_exactly(3, 4, 5)
    end

    it "are woken when an item that can't be rebuilt is consumed" do
      full.clear << Samples.unloadable << 2
      pusher, = waiting_pushers(3)
      expect { full.pop }.to raise_error(IOError)
      expect(drain(pusher.value)).to eq([2, 3])
    end

    it "get as much room as max= adds" do
      pushers = waiting_pushers(3, 4, 5)
      expect(full.public_send(:max=, 4)).to eq(4)
      wait_until { pushers.one?(&:alive?) && full.num_waiting == 1 }
      expect(full).to have_attributes(size: 4, max: 4)
    end

    it "wait until the size is below a lowered max, which drops nothing" do
      full.max = 1
      pusher, = waiting_pushers(3)
      expect([full.pop, pusher.join(0.02), full.size]).to eq([1, nil, 1])
      expect([full.pop, full.pop]).to eq([2, 3])
    end

    it "get ClosedQueueError on close" do
      pushers = waiting_pushers(3, 4)
      full.close
      pushers.each { |pusher| expect { pusher.join }.to raise_error(ClosedQueueError) }
      expect(drain(full)).to eq([1, 2])
    end

    it_in_child "get ClosedQueueError in several Ractors" do
      ractors = Array.new(3) do
        Ractor.new(full) do |full|
          full << 3
        rescue ClosedQueueError
          :closed
        end
      end
      wait_until { full.num_waiting == 3 }
      full.close
      expect([ractors.map { |ractor| value_of(ractor) }, drain(full)]).to eq([[:closed] * 3, [1, 2]])
    end
  end

  describe "#push_all" do
    it "waits for room as it goes" do
      pusher = background { full.push_all((3..200).to_a) }
      expect(Array.new(200) { full.pop }).to eq((1..200).to_a)
      expect(pusher.value).to eq(198)
    end

    it "returns a short count on a timeout" do
      full.pop
      expect([full.push_all([3, 4, 5], timeout: 0.01), drain(full)]).to eq([1, [2, 3]])
    end

    it "has one deadline for all its items" do
      pusher = background { full.push_all(Array.new(100_000, 0), timeout: 0.1) }
      wait_until { full.pop(timeout: 0).then { !pusher.alive? } }
      expect(pusher.value).to be < 100_000
    end

    it "returns a short count on a close after some went in" do
      full.pop
      pusher = asleep { full.push_all([3, 4, 5]) }
      full.close
      expect([pusher.value, drain(full)]).to eq([1, [2, 3]])
    end

    it "raises on a close before any went in" do
      pusher = asleep { full.push_all([3, 4]) }
      full.close
      expect { pusher.join }.to raise_error(ClosedQueueError)
    end

    it "leaves the first items in when it is killed" do
      full.pop
      asleep { full.push_all([3, 4, 5]) }.kill.join
      expect(drain(full)).to eq([2, 3])
    end

    it_in_child "keeps the items that still wait through GC and compaction" do
      make = -> { Array.new(20) { |number| number.even? ? frozen_text(number) : [frozen_text(number)] } }
      items = []
      off_stack { items.concat(make.call) }
      asleep { full.push_all(items) }
      items.clear
      collect
      compact
      expect(Array.new(22) { full.pop }.drop(2)).to eq(make.call)
    end
  end
end
