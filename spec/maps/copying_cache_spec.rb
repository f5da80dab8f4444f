# frozen_string_literal: true

require "objspace"

RSpec.describe "a Cache with copy: true" do
  let!(:map) { Holdfast::Cache.new(100_000, copy: true) }

  it_behaves_like "a map whose keys match as in Hash"
  it_behaves_like "a map whose blocks hold one key"
  it_behaves_like "a map with the methods of Hash"
  it_behaves_like "a map whose values can be edited"

  it "holds an object that memoizes" do
    order = Struct.new(:prices) { def total = @total ||= prices.sum }
    expect(Array.new(2) { map.fetch(:order) { order.new([1, 2]) }.total }).to eq([3, 3])
  end

  {
    "[]": [], get_or_default: [0], fetch: [], fetch_or_store: [0], compute_if_absent: [], put_if_absent: [0],
    dig: [], put: [["a"].freeze], get_and_set: [["a"]], replace_if_exists: [["a"]], compute: [],
    compute_if_present: [], merge_pair: [0], edit: []
  }.each do |name, arguments|
    it "returns a new, unfrozen copy from #{name}" do
      map[:key] = ["a"].freeze
      result = map.public_send(name, :key, *arguments) { |old| old }
      result.first << "b"
      expect([result, map[:key]]).to eq([["ab"], ["a"]])
    end
  end

  it "is untouched by what happens to the original, or to what a walk yields" do
    map[:key] = original = [+"a"]
    map.fetch(:other) { original } << 1
    original.first << "b"
    map.each_value(&:clear).to_h[:key].clear
    expect([map.delete(:key), map.values, original]).to eq([["a"], [["a"]], ["ab"]])
  end

  it "compares and adds to its values" do
    map.update(list: [1], big: 2**70, text: "1")
    expect([map.replace_pair(:list, [2], 0), map.replace_pair(:list, [1], [3]), map.delete_pair(:list, [3])])
      .to eq([false, true, true])
    expect([map.increment(:big), map.increment(:new, 0.5), map.value?("1"), map.key("1")])
      .to eq([(2**70) + 1, 0.5, true, :text])
    expect { map.increment(:text) }.to raise_error(TypeError, /can't increment String/)
  end

  it "gives each who waited for one block a copy of their own" do
    gate = Thread::Queue.new
    threads = Array.new(3) { asleep { map.fetch(:key) { gate.pop } } }
    gate << [1]
    expect(threads.map(&:value).uniq(&:object_id)).to eq([[1]] * 3)
  end

  it "is left as it was by a value that can't be copied or rebuilt" do
    map[:a] = 1
    expect { map[:a] = [proc {}] }.to raise_error(TypeError, /can't copy Proc at \[0\] to store it/)
    expect { map.compute(:a) { Samples.unloadable } }.to raise_error(IOError)
    expect(map.increment(:a, timeout: 0)).to eq(2)
  end

  it "keeps the parcel of an item that couldn't be popped as it is" do
    expect { Holdfast::Queue.new([Samples.unloadable]).pop }.to raise_error(IOError) do |error|
      map.update(list: [], dead: error.parcel)
      expect([map[:dead], map.to_h[:dead], map.edit(:dead) { nil }]).to all(be(error.parcel))
    end
  end

  it "leaves the GC only its keys" do
    100.times { |key| map[key.to_s] = Ractor.make_shareable({ "name" => "x #{key}", list: [key] }) }
    expect(ObjectSpace.reachable_objects_from(map).grep_v(Module)).to match_array(map.keys)
  end

  describe "the objects that its parcels refer to" do
    def value(number) = [Struct.new(:number) { def twice = 2 * number }.new(number), (2**70) + number]

    def intact?(count) = count.times.all? { |key| map[key].then { |it, big| it.twice - key == big - (2**70) } }

    { "[]=" => ->(map, key, value) { map[key] = value }, "a block" => ->(map, key, value) { map.fetch(key) { value } },
      "merge_pair" => ->(map, key, value) { map.merge_pair(key, value) { nil } } }.each do |name, write|
      it_in_child "stay alive and in place when #{name} stores them in an old cache" do
        age
        off_stack { write.call(map, 0, value(0)) }
        GC.verify_internal_consistency
        3.times { collect(full_mark: false) }
        compact
        expect(intact?(1)).to be(true)
      end
    end

    it_in_child "stay alive when the table splits" do
      off_stack { 2000.times { |key| map[key] = value(key) } }
      GC.verify_internal_consistency
      [false, true].each { |full_mark| collect(full_mark:) }
      expect(intact?(2000)).to be(true)
    end

    it_in_child "are let go with their entries" do
      alive = survivors { |track| 100.times { |key| map[key % 2] = [track[Holdfast::Counter.new]] } }
      expect(alive).to be < 7
    end
  end

  describe "with max_bytes" do
    let!(:map) { Holdfast::Cache.new(100_000, copy: true, max_bytes: 100_000) }

    def bytes = map.stats[:bytes]

    it "needs copy: true, and a positive number" do
      expect { Holdfast::Cache.new(1, max_bytes: 1) }.to raise_error(ArgumentError, /copy: true/)
      expect { Holdfast::Cache.new(1, copy: true, max_bytes: 0) }.to raise_error(ArgumentError, /max_bytes/)
    end

    it "counts keys and values, frozen or not" do
      map["k" * 5000] = ("v" * 20_000).freeze
      map[["k" * 5000]] = 1
      expect([bytes, ObjectSpace.memsize_of(map)]).to all(be_between(30_000, 45_000))
      expect(map.clear.stats).to include(bytes: 0, max_bytes: 100_000)
    end

    it "keeps a long String once, however often a value has it" do
      map[:key] = [("x" * 10_000).freeze] * 500
      expect([map[:key]&.size, bytes]).to match([500, be < 20_000])
    end

    it "stays within it, and nearly full, through seeded writes" do
      random = Random.new(1)
      levels = Array.new(5000) do
        key = random.rand(300)
        text = "x" * random.rand(3000)
        random.rand(10).zero? ? map.delete(key) : (map.put(key, text) && expect(map[key]).to(eq(text)))
        bytes
      end
      expect(levels.drop(500).minmax).to match([be > 80_000, be <= 100_000])
      map.each_key { |key| map.delete(key) }
      expect(bytes).to eq(0)
    end

    it "evicts others for a value that grows, and never that entry itself" do
      map[:grows] = "x"
      40.times { |key| map[key] = "x" * 2000 }
      expect([map.replace_if_exists(:grows, "x" * 99_000), map.keys]).to eq(["x", [:grows]])
    end

    { "[]=": [], put: [], get_and_set: [], replace_if_exists: [], replace_pair: ["old"], merge_pair: [] }
      .each do |name, arguments|
      it "keeps nothing for a key that #{name} gives too large a value, and evicts nothing" do
        large = "x" * 100_000
        map.update(key: "old", other: 1)
        2.times { map.public_send(name, :key, *arguments, large) { large } }
        expect([map.to_h, map.stats]).to match([{ other: 1 }, include(size: 1, evictions: 0)])
      end
    end

    it "still returns such a value from fetch" do
      expect([map.fetch(:key) { "x" * 100_000 }.size, map.size, bytes]).to eq([100_000, 0, 0])
    end

    it_in_child "gives whole values to Ractors that replace and evict them" do
      ractors = Array.new(3) do |seed|
        Ractor.new(map, seed) do |cache, seed|
          random = Random.new(seed)
          Array.new(20_000) { random.rand(150) }.all? do |key|
            cache[key] = [key.to_s * random.rand(1..400), 2**70] if random.rand(3).zero?
            text, big = cache.fetch(key) { [key.to_s, 2**70] }
            text.gsub(key.to_s, "").empty? && big == 2**70
          end
        end
      end
      expect([ractors.map { |ractor| value_of(ractor) }, bytes]).to match([[true] * 3, be <= 100_000])
    end
  end
end
