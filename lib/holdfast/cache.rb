# frozen_string_literal: true

require_relative "entries"

module Holdfast
  # A {Map} with a bound, which evicts what was least used, and an optional expiry.
  #
  #   PAGES = Holdfast::Cache.new(10_000, ttl: 60)
  #   PAGES.fetch(path) { render(path) }
  #
  # @!method initialize(max_size, ttl: nil)
  #   @param max_size [Integer] how many entries it holds at most
  #   @param ttl [Numeric, nil] for how many seconds a value lasts once stored
  # @!method fetch(key, default = (no_default = true), timeout: nil)
  #   For a missing key, stores what the block makes of it. Of many callers, one runs its block.
  #   Without a block it returns +default+, and stores nothing.
  #   @return [Object] the key's value
  #   @raise [KeyError] for a missing key, with neither
  # @!method max_size
  #   @return [Integer]
  # @!method ttl
  #   @return [Float, nil]
  class Cache
    include Entries

    # @return [Hash{Symbol => Integer}] +:hits+, +:misses+ and +:evictions+ so far, and the +:size+ now
    def stats
      hits, misses, evictions = counts
      { hits:, misses:, evictions:, size: }
    end

    # @return [String] the class, the size and the limits, without the entries
    def inspect
      "#<#{self.class} size=#{size} max_size=#{max_size}#{" ttl=#{ttl}" if ttl}>"
    rescue TypeError
      "#<#{self.class} uninitialized>"
    end
  end
end
