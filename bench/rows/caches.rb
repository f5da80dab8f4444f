# frozen_string_literal: true

require_relative "maps"

# What a hit costs, and how many there are.
module CacheSpeed
  module_function

  def fetch(cache, keys, count = MapSpeed::ROUNDS)
    size = keys.size
    Bench.time(count) { cache.fetch(keys[count % size]) { abort "a miss" } while (count -= 1) >= 0 }
  end

  # Exact LRU, on the order of a Hash.
  class Lru
    def initialize(max)
      @max = max
      @entries = {}
    end

    def fetch(key)
      value = @entries[key] = @entries.delete(key) { yield key }
      @entries.shift if @entries.size > @max
      value
    end
  end

  # The percentage of misses, over 100,000 keys.
  def zipf_misses(cache, skew, count = 300_000)
    total = 0.0
    bounds = (1..100_000).map { |rank| total += rank**-skew }
    random = Random.new(1)
    misses = 0
    count.times do
      point = random.rand * total
      cache.fetch(bounds.bsearch_index { |bound| bound >= point }) { misses += 1 }
    end
    100.0 * misses / count
  end

  { "fetch" => method(:fetch), "[]" => MapSpeed.method(:read) }.each do |call, work|
    { "" => nil, " with a ttl" => 600 }.each do |name, ttl|
      Bench.row "Cache##{call}, a hit#{name}", "Map#[]",
                target: 0.5, ours: -> { work.call(*MapSpeed.filled(Holdfast::Cache.new(2000, ttl:), "Integer")) },
                peer: -> { MapSpeed.read(*MapSpeed.filled(Holdfast::Map.new, "Integer")) }
    end
  end
  MapScale.level("Cache") { |size| Holdfast::Cache.new(size) }
  [[0.8, 10_000], [1.0, 1000], [1.2, 100]].each do |skew, size|
    Bench.row "Cache of #{size}: misses on Zipf #{skew}", "exact LRU",
              unit: "%", target: 1, ours: -> { zipf_misses(Holdfast::Cache.new(size), skew) },
              peer: -> { zipf_misses(Lru.new(size), skew) }
  end
end
