# frozen_string_literal: true

require_relative "../items"

module Soak
  # No update of a Map's key, an Atom or a Counter is lost, and a Map and a Cache give back what was stored.
  class Maps < Job
    KEYS = Ractor.make_shareable([1, :two, "three", [4, "four"], 5.5, 2**70])
    CACHED = 100

    def initialize
      super
      @totals, @store = Array.new(2) { Holdfast::Map.new }
      @cache = Holdfast::Cache.new(CACHED, ttl: 0.2)
      @atom = Holdfast::Atom.new(Items.make(0))
      @counter, @added, @updated = Array.new(3) { Holdfast::Counter.new }
    end

    def roles = %i[add store fetch update]

    def add(random)
      key = KEYS.sample(random:)
      timeout = brief_or_none(random)
      if random.rand(2).zero?
        @totals.increment(key, timeout:)
      else
        @totals.compute(key, timeout:) { |total| (total.to_i + 1).tap { dawdle(random) } }
      end
      @added.increment
    rescue Holdfast::TimeoutError
      nil
    end

    def store(random)
      20.times do
        number = random.rand(5000)
        key = key_for(number)
        random.rand(2).zero? ? @store[key] = Items.make(number) : verify(key, @store.delete(key))
        verify(key, @store[key])
      end
      @store.first(50).each { |key, value| verify(key, value) } if random.rand(200).zero?
      @store.clear if random.rand(2000).zero?
    end

    def fetch(random)
      key = key_for(number = random.rand(random.rand(1..(4 * CACHED))))
      value = @cache.fetch(key) { Items.make(number).tap { dawdle(random) } }
      check_equal("a cached value", Items.number_of(value), number)
      @cache.delete(key) if random.rand(10).zero?
    end

    def update(random)
      @atom.update { |item| Items.make(Items.number_of(item) + 1).tap { dawdle(random) if random.rand(8).zero? } }
      @counter.update(&:succ)
      @updated.increment
    end

    def abandon(random)
      return unless VM.abandons_fibers?

      Fiber.new { @totals.compute(KEYS.sample(random:)) { Fiber.yield } }.resume
      Fiber.new { @cache.fetch(key_for(random.rand(3))) { Fiber.yield } }.resume
    end

    def in_handler(random) = store(random)

    def in_child
      KEYS.each { |key| @totals.increment(key, timeout: 0) }
      3.times { |number| @cache.fetch(key_for(number), timeout: 0) { Items.make(number) } }
      verify_all
    end

    def audit
      check_equal("the sum of the totals", @totals.values.sum, @added.value)
      check_equal("the atom and the counter", [Items.number_of(@atom.value), @counter.value], [@updated.value] * 2)
      check(@cache.size <= CACHED) { "the cache has grown to #{@cache.size}" }
      check_equal("the map's size", @store.size, @store.keys.size)
      verify_all
    end

    private

    def key_for(number) = [number, number.to_s, [number]].fetch(number % 3)

    def verify(key, value) = value && check_equal("the key of a value", key_for(Items.number_of(value)), key)

    def verify_all = [@store, @cache].each { |map| map.each_pair { |key, value| verify(key, value) } }
  end
end
