# frozen_string_literal: true

require "objspace"

RSpec.describe Holdfast::Map do
  let!(:map) { described_class.new }

  holder = Module.new do
    extend MapHolder

    def self.build = Holdfast::Map.new
  end

  it_behaves_like "a shareable container"
  it_behaves_like "a holder of objects", holder
  it_behaves_like "a map"
  it_behaves_like "a map whose keys match as in Hash"
  it_behaves_like "a map whose blocks hold one key"
  it_behaves_like "a map with the methods of Hash"
  it_behaves_like "a map whose values can be edited"

  it "is filled by [], as a Hash is" do
    maps = [described_class[a: 1], described_class[[[:a, 1]]], described_class[:a, 1],
            described_class[map.update(a: 1)]]
    expect(maps).to all(be_an_instance_of(described_class).and(have_attributes(to_h: { a: 1 })))
    expect(Class.new(described_class)[]).to be_empty
    expect { described_class[1] }.to raise_error(ArgumentError)
    [{ a: 1 }, [[:a, 1]]].each { |bad| expect { described_class.new(bad) }.to raise_error(/use Holdfast::Map\[/) }
  end

  it "has a short inspect" do
    map[:secret] = 1
    expect([map.inspect, described_class.allocate.inspect])
      .to eq(["#<Holdfast::Map size=1>", "#<Holdfast::Map uninitialized>"])
  end

  it "stores nothing on fetch" do
    expect([map.fetch(:a) { |key| [key] }, map.size]).to eq([[:a], 0])
  end

  it "checks its options" do
    expect([nil, { initial_capacity: 2**70, load_factor: 0.5 }].map { described_class.new(_1) }).to all(be_empty)
    [{ initial_capacity: -1 }, { initial_capacity: "1" }, { load_factor: 0 }, { load_factor: 2 },
     { load_factor: "1" }, { size: 1 }].each do |bad|
      expect { described_class.new(bad) }.to raise_error(ArgumentError, /#{bad.keys.first}/)
    end
    expect { described_class.new(5) }.to raise_error(TypeError)
  end

  it_in_child "leaves a key findable that a finalizer changes in a GC that the write brings on" do
    megabyte = "x" * 1_000_000
    queue = Holdfast::Queue.new
    keys = []
    change = proc { keys.pop&.replace("changed") }
    100.times do
      off_stack { 5.times { ObjectSpace.define_finalizer(Object.new, change) } }
      queue << megabyte
      map.clear[keys.push(+"key").last] = 1
      expect([map[map.keys.first], keys.clear]).to eq([1, []])
    end
  end

  describe "with a block" do
    let!(:map) { nil.instance_exec { Holdfast::Map.new { |map, key| map.put(key, [key]) } } }

    it_in_child "calls it for [] on a missing key, in any Ractor, and after compaction" do
      compact
      expect([map[1], in_ractor(map) { |map| map.get(2) }]).to eq([[1], [2]])
    end

    it_in_child "keeps it alive in a map that grew old before it was given" do
      kind = Class.new(described_class) { define_method(:initialize) { |&block| Heap.age && super(&block) } }
      off_stack { @old = nil.instance_exec { kind.new { |_, key| [key] } } }
      GC.verify_internal_consistency
      3.times { collect(full_mark: false) }
      expect(@old[1]).to eq([1])
    end

    it "doesn't call it for a stored nil, or from other methods" do
      map[:none] = nil
      expect([map[:none], map.fetch(:a, 0), map.get_or_default(:a, 0), map.key?(:a)]).to eq([nil, 0, 0, false])
      expect(map.compute(:a) { |old| [old] }).to eq([nil])
    end

    it "refuses one that captures something unshareable" do
      log = []
      expect { nil.instance_exec { Holdfast::Map.new { |_, key| log << key } } }.to raise_error(Ractor::IsolationError)
      expect(log).not_to be_frozen
    end
  end

  describe "when large" do
    def fill(count) = off_stack { count.times { |number| map[frozen_text(number)] = [+"value", number] } }

    def intact?(count) = count.times.all? { |number| map[frozen_text(number)] == ["value", number] }

    it_in_child "keeps young objects alive through each kind of write" do
      fill(60_000)
      age
      off_stack do
        map[frozen_text(0)] = [+"value", 0]
        map.compute(frozen_text(1)) { [+"value", 1] }
        map[frozen_text(60_000)] = [+"value", 60_000]
        map.compute_if_absent(frozen_text(60_001)) { collect(full_mark: false) && [+"value", 60_001] }
      end
      GC.verify_internal_consistency
      3.times { collect(full_mark: false) }
      expect(intact?(60_002)).to be(true)
    end

    it_in_child "keeps its new parts alive when an old map splits" do
      fill(1792)
      age
      off_stack { map[:last] = 0 }
      GC.verify_internal_consistency
      3.times { collect(full_mark: false) }
      compact
      expect(intact?(1792)).to be(true)
    end

    it_in_child "keeps young objects alive when collections age the new parts during a split" do
      1792.times { |number| map[number] = 0 }
      age
      off_stack { 1792.times { |number| map[number] = frozen_text(number) } }
      under_gc_stress(0x01) { map[:last] = 0 }
      GC.verify_internal_consistency
      [false, true].each { |full_mark| collect(full_mark:) }
      expect(1792.times.all? { |number| map[number] == frozen_text(number) }).to be(true)
    end

    it "is marked in small parts" do
      fill(100_000)
      parts = [map]
      sizes = []
      until parts.empty?
        reached = ObjectSpace.reachable_objects_from(parts.pop)
        parts.concat(reached.grep(ObjectSpace::InternalObjectWrapper))
        sizes << reached.size
      end
      expect(sizes).to have_attributes(sum: be >= 200_000, max: be < 4000)
    end

    it "reports its memory, and gives it back" do
      50_000.times { |number| map[number] = number }
      expect(ObjectSpace.memsize_of(map)).to be_between(50_000 * 32, 50_000 * 80)
      50_000.times { |number| map.delete(number) }
      expect(ObjectSpace.memsize_of(map)).to be < 250_000
    end

    it_in_child "lets go of replaced values, and of all else with itself" do
      alive = survivors do |track|
        3000.times { |number| map[number] = track[frozen_text(number)] }
        3000.times { |number| map[number] = 0 }
        10.times { described_class.new.then { |it| 2000.times { |number| it[track[frozen_text(number)]] = it } } }
      end
      expect(alive).to be < 2500
    end
  end
end
