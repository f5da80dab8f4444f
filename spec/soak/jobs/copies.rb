# frozen_string_literal: true

require_relative "../items"

module Soak
  # A Cache that copies gives back whole values within its bytes, and no edit of a Map's key or an Atom is lost.
  class Copies < Job
    MAX_BYTES = 60_000

    def initialize
      super
      @cache = Holdfast::Cache.new(1000, copy: true, max_bytes: MAX_BYTES, ttl: 0.2)
      @map = Holdfast::Map.new
      @atom = Holdfast::Atom.new({ count: 0 })
      @map_edits, @atom_edits = Array.new(2) { Holdfast::Counter.new }
    end

    def roles = %i[write fetch edit]

    def write(random)
      10.times do
        number = random.rand(400)
        @cache.put(number, padded(number, random), ttl: [nil, 0.01, 1].sample(random:))
        @cache.increment("window #{number % 3}", keep_ttl: true)
      end
      @cache.delete_if { |key, value| verify(key, value) && random.rand(4).zero? } if random.rand(100).zero?
    end

    def fetch(random)
      number = random.rand(400)
      value = @cache.fetch(number, ttl: 0.05) { padded(number, random).tap { dawdle(random) } }
      verify(number, value)
      value.clear # which nobody else may notice
    end

    def edit(random)
      @map.edit(random.rand(3), { count: 0 }, timeout: brief_or_none(random)) { |tally| count(tally, random) }
      @map_edits.increment
      @atom.edit { |tally| count(tally, random) }
      @atom_edits.increment
    rescue Holdfast::TimeoutError
      nil
    end

    def abandon(random)
      Fiber.new { @map.edit(random.rand(3), {}) { Fiber.yield } }.resume if VM.abandons_fibers?
    end

    def in_child = verify_all

    def audit
      counts = [@map.values.sum { |tally| tally[:count] }, @atom.value[:count]]
      check_equal("the edits of the map and the atom", counts, [@map_edits.value, @atom_edits.value])
      verify_all
      check_equal("the bytes of the emptied cache", @cache.keep_if { false }.stats.values_at(:size, :bytes), [0, 0])
    end

    private

    # Now and then it is too large to keep.
    def padded(number, random) = [Items.make(number), "x" * (random.rand(50).zero? ? MAX_BYTES : random.rand(500))]

    def count(tally, random)
      tally[:count] += 1
      dawdle(random) if random.rand(8).zero?
    end

    def verify(key, value) = key.is_a?(String) || check_equal("a cached value", Items.number_of(value.first), key)

    def verify_all
      check(@cache.stats[:bytes] <= MAX_BYTES) { "the cache has grown to #{@cache.stats}" }
      @cache.each_pair { |key, value| verify(key, value) }
    end
  end
end
