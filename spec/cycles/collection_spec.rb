# frozen_string_literal: true

# Ruby scans stacks conservatively, so of many dead cycles a few may stay.
RSpec.describe "a cycle through both heaps" do
  include NativeThreads
  include Cycles

  def repeat(&block) = 200.times(&block)

  it "is freed, both halves" do
    notes = ObjectSpace::WeakMap.new
    expect(nodes_left { repeat { |number| notes[number] = noted(number).objects.first } }).to be < 10
    expect(notes.keys.size).to be < 10
  end

  it "is freed when it passes through several wrappers and a Rust cycle" do
    left = nodes_left do
      repeat do |number|
        one, other = Array.new(2) { Probe::Node.new }
        noted(number, one.chain(3).first.link(one).link(other), wrapper: other)
        noted(number, other, wrapper: one)
      end
    end
    expect(left).to be < 25
  end

  it "is freed though it has weak pointers of its own" do
    left = nodes_left { repeat { |number| noted(number).then { _1.chain(1).first.link_weakly(_1) } } }
    expect(left).to be < 10
  end

  it "is freed though it shares a node with one that lives" do
    hub = noted(0)
    expect(nodes_left { repeat { |number| noted(number).link(hub) } }).to be < 10
    expect(texts([hub])).to eq([text(0)])
  end

  it "is freed after it was used again" do
    left = nodes_left do
      nodes = Array.new(200) { |number| noted(number) }
      settle(1)
      nodes.each(&:objects).clear
    end
    expect(left).to be < 10
  end

  it "stays whole while Ruby reaches its wrapper, or only the held object" do
    nodes = Array.new(100) { |number| noted(number) }
    notes = apart { Array.new(100) { |number| noted(number).objects.first } }
    settle
    expect(texts(nodes)).to eq(Array.new(100) { text(_1) })
    expect(notes.map { _1.refers_to.objects.first }).to match(notes.map { be(_1) })
  end

  it "keeps for each wrapper what they share, after the other is freed" do
    nodes = apart { Array.new(100) { |number| noted(number, wrapper: nil).then { Probe::Node.new.link(_1) } } }
    settle
    expect(texts(nodes.flat_map(&:neighbours))).to eq(Array.new(100) { text(_1) })
  end

  it "keeps what a wrapper reaches only weakly" do
    nodes = apart { Array.new(100) { |number| Probe::Node.new.link_weakly(noted(number)) } }
    settle
    expect(texts(nodes.flat_map(&:neighbours))).to eq(Array.new(100) { text(_1) })
  end

  it "keeps what one wrapper adds to a node for another that was not used" do
    idle, shared = apart { noted(1, wrapper: nil).then { [noted(0).link(_1), [_1]] } }
    settle
    off_stack { noted(2, shared.pop, wrapper: nil) }
    settle
    expect(texts([idle, *idle.neighbours])).to eq([0, 1, 2].map { text(_1) })
  end

  it "doesn't pile up mirrors on a wrapper that shares a node with a busy one" do
    require "objspace"
    busy = noted(1)
    idle = noted(0).link(busy)
    counts = Array.new(20) do
      busy.objects
      Probe.collect_wrappers
      2.times { collect }
      ObjectSpace.reachable_objects_from(idle).size
    end
    expect(counts.max).to be < 15
    settle
    expect(texts([idle, *idle.neighbours])).to eq([text(0), text(1)])
  end

  it "keeps its objects readable for a method that is running" do
    expect(noted(0).objects_after { settle }.map(&:text)).to eq([text(0)])
  end

  it "handles a long chain on a fiber's stack" do
    left = nodes_left do
      3.times { Probe::Node.new.then { |first| noted(0, first.chain(50_000).first, wrapper: first) } }
      settle(1)
    end
    expect(left).to be <= 50_001
  end

  it "lets go of an object that a node drops" do
    nodes = []
    alive = survivors do |track|
      repeat { nodes << Probe::Node.new.hold(track.call(Object.new)) }
      Probe.collect_wrappers
      nodes.each(&:clear)
    end
    expect(alive).to be < 10
  end

  it "runs no destructor during GC" do
    settle
    off_stack { repeat { Probe::Node.new } }
    expect { collect }.not_to change(Probe::Node, :count)
    expect { Probe::Number.new }.to change(Probe::Node, :count).by_at_most(-190)
  end

  it "puts destructors off while the thread holds a lock" do
    node = Probe::Node.new
    off_stack { repeat { Probe::Node.new } }
    collect
    expect { node.while_locked { Probe::Number.new } }.not_to change(Probe::Node, :count)
  end

  it_in_child "survives a destructor that panics" do
    expect(nodes_left { repeat { |number| noted(number).panic_on_drop } }).to be < 10
  end

  it "gives an error for an object that a finalizer brings back" do
    off_stack { repeat { |number| Probe::Node.new.bequeath(noted(number)) } }
    settle
    heirs = Probe::Node.heirs
    expect(heirs.size).to be > 190
    expect { heirs.each(&:objects) }.to raise_error(Holdfast::Error, /let go with its wrapper/)
  end

  it_in_child "is kept and freed in a forked child, whatever native threads were doing" do
    nodes = Array.new(100) { |number| noted(number) }
    keeper = Probe::Keeper.hopping([Probe::Node.new.then { _1.link(_1) }])
    settle
    3.times do
      in_child do
        expect(nodes_left { repeat { |number| noted(number) } }).to be < 10
        expect(texts(nodes)).to eq(Array.new(100) { text(_1) })
      end
    end
    keeper.release
  end
end
