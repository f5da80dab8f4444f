# frozen_string_literal: true

RSpec.describe "a cycle through both heaps that a native thread holds" do
  include NativeThreads
  include Cycles

  let(:all_texts) { Array.new(300) { text(_1) } }

  def many(&block) = Array.new(300, &block)

  # Collects over and over, with the thread at work in between.
  def settle_beside(keeper)
    30.times do
      rounds = keeper.rounds
      wait_until { keeper.rounds > rounds }
      Probe.collect_wrappers
    end
    settle
  end

  %i[holding holding_weakly].each do |how|
    it "stays whole (#{how}), and is freed once the thread lets go" do
      left = nodes_left do
        keeper = apart { Probe::Keeper.public_send(how, many { noted(_1) }) }
        settle
        seen = keeper.objects.map! { |notes| notes.map(&:text) + texts(notes.map(&:refers_to)) }
        expect(seen).to eq(all_texts.zip(all_texts))
      end
      expect(left).to be < 10
    end
  end

  it "stays whole when it had been mirrored before" do
    keeper = apart { Probe::Keeper.holding(many { noted(_1) }.tap { settle }) }
    settle
    expect(keeper.objects.flatten.map(&:text)).to eq(all_texts)
  end

  it "keeps all that the held node leads to" do
    keeper = apart { Probe::Keeper.holding(many { Probe::Node.new.link(noted(_1)) }) }
    settle
    expect(texts(keeper.nodes.flat_map(&:neighbours))).to eq(all_texts)
  end

  it "stays whole while the thread moves pointers about" do
    keeper = apart do
      # A survey visits these in order, so a pointer has time to move from a left one to a right one.
      lefts, rights = Array.new(2) { many { noted(_1) } }
      hubs = lefts.zip(rights).map { |left, right| Probe::Node.new.link(left).link(right).tap { left.link(_1) } }
      Probe::Keeper.moving(hubs)
    end
    settle_beside(keeper)
    expect(texts(keeper.nodes.flat_map(&:neighbours))).to eq(all_texts.flat_map { [_1, _1] })
  end

  it "stays whole while the thread hops round it" do
    keeper = apart do
      ones, others = Array.new(2) { many { noted(_1) } }
      Probe::Keeper.hopping(ones.zip(others).map { |one, other| one.link(other.link(one)) })
    end
    settle_beside(keeper)
    expect(keeper.objects.flatten.map(&:text)).to eq(all_texts)
  end

  it "has its objects let go by a thread that has no GVL" do
    keeper = nil
    alive = survivors do |track|
      keeper = apart { Probe::Keeper.holding(many { Probe::Node.new.hold(track.call(Object.new)) }) }
      settle
      keeper.release
    end
    expect(alive).to be < 10
  end
end
