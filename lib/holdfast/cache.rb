# frozen_string_literal: true

require_relative "entries"

module Holdfast
  # A {Map} with a bound, which evicts what was least used, and an optional expiry.
  #
  #   PAGES = Holdfast::Cache.new(10_000, ttl: 60, copy: true)
  #   PAGES.fetch(path) { render(path) }
  #
  # @!method initialize(max_size, ttl: nil, copy: false, max_bytes: nil)
  #   @param max_size [Integer] how many entries it holds at most; also as +max_size:+
  #   @param ttl [Numeric, nil] for how many seconds a value lasts once stored
  #   @param copy [Boolean] whether to keep values outside Ruby's heap, and give each read an unfrozen copy
  #   @param max_bytes [Integer, nil] with +copy+, how much memory the entries take at most
  # @!method fetch(key, default = (no_default = true), ttl: nil, timeout: nil)
  #   For a missing key, stores what the block makes of it. Of many callers, one runs its block.
  #   Without a block it returns +default+, and stores nothing.
  #   @return [Object] the key's value
  #   @raise [KeyError] for a missing key, with neither
  # @!method max_size
  #   @return [Integer]
  # @!method ttl
  #   @return [Float, nil]
  class Cache
    include Inspection
    include Entries

    # @return [Hash] the +:size+, +:max_size+ and +:ttl+, how many writers are +:waiting+ for a key, and the
    #   +:hits+, +:misses+ and +:evictions+ so far; with +copy+, the +:bytes+ and +:max_bytes+ too
    def stats
      hits, misses, evictions, bytes, max_bytes = counts
      figures = { size:, max_size:, ttl:, waiting: num_waiting, hits:, misses:, evictions: }
      bytes ? figures.update(bytes:, max_bytes:) : figures
    end
  end
end
