# frozen_string_literal: true

RSpec.describe "a Cache entry's own expiry" do
  [[nil, false], [3600, true]].each do |usual, copy|
    context "with ttl: #{usual.inspect} and copy: #{copy}" do
      let!(:cache) { Holdfast::Cache.new(100, ttl: usual, copy:) }

      it "is set by put, fetch and fetch_or_store" do
        cache[:usual] = 0
        taken = seconds_taken do
          cache.put(:a, [1], ttl: 0.05)
          cache.fetch(:b, ttl: 0.05) { [1] }
          cache.fetch_or_store(:c, [1], ttl: 0.05)
          wait_until { cache.size == 1 }
        end
        expect([taken, cache.to_h]).to match([be >= 0.05, { usual: 0 }])
      end

      it "isn't changed by a hit, and ends with the next write" do
        cache.put(:hit, 1) && cache.fetch(:hit, ttl: 0.001) { 2 }
        cache.put(:rewritten, 1, ttl: 0.001) && cache.put(:rewritten, 2)
        cache.put(:clock, 1, ttl: 0.01)
        wait_until { !cache.key?(:clock) }
        expect([cache.to_h, cache.size]).to eq([{ hit: 1, rewritten: 2 }, 2])
      end

      it "makes room before anything is evicted, in whatever order it comes" do
        100.times { |key| cache.put(key, key, ttl: key.odd? ? 0.01 : 3600 - key) }
        wait_until { !cache.key?(99) }
        50.times { |key| cache[-1 - key] = key }
        expect(cache.stats).to include(size: 100, evictions: 0)
      end

      it "must be positive" do
        [0, -1, Float::NAN].each { |ttl| expect { cache.put(:a, 1, ttl:) }.to raise_error(ArgumentError, /ttl/) }
        expect { cache.fetch(:a, ttl: "1") { 1 } }.to raise_error(TypeError)
        expect(cache).to be_empty
      end
    end
  end

  it "may outlast the cache's, or never come" do
    cache = Holdfast::Cache.new(9, ttl: 0.01)
    { long: 3600, endless: Float::INFINITY, usual: nil }.each { |key, ttl| cache.put(key, 1, ttl:) }
    wait_until { !cache.key?(:usual) }
    expect([cache.keys.sort, cache.size]).to eq([%i[endless long], 2])
  end

  it "is no option of a Map" do
    expect { Holdfast::Map.new.put(:a, 1, ttl: 1) }.to raise_error(ArgumentError, /unknown keyword: :ttl/)
  end

  { "Integer" => 1, "Float" => 0.5 }.each do |kind, step|
    it "is kept by an increment of an #{kind} with keep_ttl:, so the window ends and the next begins" do
      cache = Holdfast::Cache.new(9, ttl: 0.05)
      cache.increment(:ip, step, keep_ttl: true)
      2.times { wait_until { cache.increment(:ip, step, keep_ttl: true) == step } }
      cache.put(:ip, step, ttl: 3600) && cache.increment(:ip, step, keep_ttl: true) && cache.put(:clock, 1)
      wait_until { !cache.key?(:clock) }
      expect(cache.to_h).to eq(ip: 2 * step)
    end
  end

  it "is kept by an entry that keep_if keeps" do
    cache = Holdfast::Cache.new(9)
    cache.put(:a, 1, ttl: 0.02)
    wait_until { cache.keep_if { true }.empty? }
    expect(cache.keys).to eq([])
  end
end
