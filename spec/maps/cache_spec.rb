# frozen_string_literal: true

require "objspace"

RSpec.describe Holdfast::Cache do
  let!(:map) { described_class.new(100_000, ttl: 3600) }

  holder = Module.new do
    extend MapHolder

    def self.build = Holdfast::Cache.new(100_000)
  end

  it_behaves_like "a shareable container", 10
  it_behaves_like "a holder of objects", holder
  it_behaves_like "a map"
  it_behaves_like "a map whose keys match as in Hash"
  it_behaves_like "a map whose blocks hold one key"
  it_behaves_like "a map with the methods of Hash"
  it_behaves_like "a map whose values can be edited"

  it "checks its bound and its ttl" do
    [0, -1].each { |max| expect { described_class.new(max) }.to raise_error(ArgumentError, /max_size/) }
    [0, -1, Float::NAN].each { |ttl| expect { described_class.new(1, ttl:) }.to raise_error(ArgumentError, /ttl/) }
    expect { described_class.new("1") }.to raise_error(TypeError)
    expect { described_class.new(1, ttl: "1") }.to raise_error(TypeError)
    [nil, Float::INFINITY, 1e12, 1e30].each do |ttl|
      expect(described_class.new(2**60, ttl:).tap { |cache| cache[1] = 2 }.to_h).to eq(1 => 2)
    end
  end

  it "takes its bound as a keyword too" do
    expect(described_class.new(max_size: 3, ttl: 2)).to have_attributes(max_size: 3, ttl: 2)
    expect { described_class.new(3, max_size: 3) }.to raise_error(ArgumentError, /max_size once/)
    expect { described_class.new(ttl: 1) }.to raise_error(ArgumentError, /max_size once/)
  end

  it "shows its limits" do
    expect(map).to have_attributes(max_size: 100_000, ttl: 3600,
                                   inspect: "#<Holdfast::Cache size=0 max_size=100000 ttl=3600.0>")
  end

  it "stores what the block of fetch returns, and no default" do
    expect([map.fetch(:a, 1), map.fetch(:b) { |key| [key] }, map.fetch(:b) { |key| key }]).to eq([1, [:b], [:b]])
    expect(map.to_h).to eq(b: [:b])
  end

  it "doesn't take the timeout of fetch for a default" do
    expect { map.fetch(:a, timeout: 1) }.to raise_error(KeyError)
    expect(map.fetch(:a, { timeout: 1 })).to eq(timeout: 1)
  end

  it "counts hits, misses and evictions" do
    cache = described_class.new(2)
    3.times { |key| 2.times { cache.fetch(key) { key } } }
    [cache[2], cache[:none], cache.key?(2), cache.to_a, cache.put(2, 0)].clear
    expect(cache.stats).to include(hits: 4, misses: 4, evictions: 1, size: 2)
  end

  describe "eviction" do
    let!(:map) { described_class.new(100) }

    include_context "with a key being computed"

    [1, 2, 10, 3000].each do |max|
      it "holds exactly #{max} once full, the newest among them" do
        cache = described_class.new(max)
        seen = Array.new(3 * max) { |key| cache.put(key, key) && [cache.size, cache[key]] }
        expect(seen == Array.new(3 * max) { |key| [[key + 1, max].min, key] }).to be(true)
        expect(cache.keys.size).to eq(max)
      end
    end

    it "takes an entry that wasn't used, however many were" do
      cache = described_class.new(3000)
      3000.times { |key| cache[key] = key }
      2000.times { |key| cache[key] }
      cache[:new] = 0
      expect([*0...3000] - cache.keys).to eq([2000])
    end

    it "keeps what is in use through a scan" do
      50.times { |key| 2.times { map.fetch(key) { key } } }
      1000.times { |key| map.fetch("once #{key}") { key } }
      expect(map.keys).to include(*0...50)
    end

    it "follows a change in what is used" do
      [0...100, 100...180].each { |keys| 6.times { keys.each { |key| map.fetch(key) { key } } } }
      expect(map.keys).to include(*100...180)
    end

    it "misses no more often than exact LRU on a Zipf load" do
      random = Random.new(1)
      recent = {}
      misses = Array.new(30_000) { (10_000**random.rand).floor }.count do |key|
        map.fetch(key) { key }
        recent.delete(key).nil?.tap { (recent[key] = true) && recent.size > 100 && recent.shift }
      end
      expect(map.stats[:misses]).to be <= misses
    end

    it "uses the room of a deleted entry" do
      1000.times { |key| map.put(key, key) && key >= 99 && map.delete(key) }
      expect(map.stats).to include(evictions: 0, size: 99)
    end

    it "stores a key that was evicted while its block ran" do
      map[:key] = 1
      computer = computing(:key)
      200.times { |key| map[key] = key }
      expect(map[:key]).to be_nil
      gate << 2
      expect([computer.value, map[:key], map.size, map.keys.size]).to eq([2, 2, 100, 100])
    end

    it "counts one miss for all who wait for one block" do
      threads = Array.new(4) { asleep { map.fetch(:key) { gate.pop } } }
      gate << 1
      expect([threads.map(&:value), map.stats]).to match([[1] * 4, include(hits: 3, misses: 1)])
    end

    it_in_child "lets go of what it evicts, and stays the same size" do
      expect(survivors { |track| 5000.times { map[track[frozen_text(_1)]] = track[frozen_text(_1)] } }).to be < 220
      expect(ObjectSpace.memsize_of(map)).to be < 40_000
    end

    it_in_child "keeps its bound and its counts among Ractors" do
      ractors = Array.new(4) do |seed|
        Ractor.new(map, seed) do |cache, seed|
          random = Random.new(seed)
          Array.new(10_000) { random.rand(300) }.all? do |key|
            cache.delete(key + 1) if (key % 7).zero?
            cache.fetch(key) { key.to_s } == key.to_s && cache.size <= 100
          end
        end
      end
      expect(ractors.map { |ractor| value_of(ractor) }).to all(be(true))
      expect([map.stats.values_at(:hits, :misses).sum, map.size]).to eq([40_000, map.keys.size])
    end
  end

  describe "expiry" do
    let!(:map) { described_class.new(1000, ttl: 0.05) }

    it "comes no sooner than the ttl, however often the key is read" do
      expect(seconds_taken { map.put(:key, 1) && wait_until { map[:key].nil? } }).to be >= 0.05
    end

    it "comes no later than the ttl" do
      map[:key] = 1
      stored = now
      wait_until { now > stored + 0.05 }
      expect(map[:key]).to be_nil
    end

    it "starts again with each write" do
      map[:key] = 1
      sleep 0.03
      expect(seconds_taken { map.increment(:key) && wait_until { !map.key?(:key) } }).to be >= 0.05
    end

    {
      size: [[], 0], to_a: [[], []], delete: [[599], nil], increment: [[599], 1], put_if_absent: [[599, 1], nil],
      replace_pair: [[599, 5, 1], false], fetch: [[599], :computed], compute_if_present: [[599], nil]
    }.each do |name, (arguments, result)|
      it "hides the entry from #{name}" do
        600.times { |key| map[key] = 5 }
        wait_until { !map.key?(599) }
        expect(map.public_send(name, *arguments) { :computed }).to eq(result)
      end
    end

    it "makes room without evicting" do
      1000.times { |key| map.put(key, key) && map[key] }
      wait_until { !map.key?(999) }
      1000.times { |key| map[-1 - key] = key }
      expect(map.stats[:evictions]).to eq(0)
    end

    it_in_child "lets go of expired values as others are written" do
      alive = survivors do |track|
        200.times { |key| map[key] = track[frozen_text(key)] }
        wait_until { !map.key?(199) }
        100.times { map[:other] = 0 }
      end
      expect(alive).to be < 5
    end
  end
end
