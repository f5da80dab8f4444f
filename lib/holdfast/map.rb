# frozen_string_literal: true

require_relative "entries"
require_relative "kept_block"

module Holdfast
  # A hash table that Ractors, threads and fibers can share. It has the methods of +Concurrent::Map+.
  # What it stores is frozen: see {Entries}.
  #
  #   hits = Holdfast::Map.new
  #   Ractor.new(hits) { |hits| hits.increment("/about") }
  #
  # @!method initialize(options = nil, &default_proc)
  #   @param options [Hash] +initial_capacity+ and +load_factor+ are checked, and have no effect
  #   @yield [map, key] gives the result of +[]+ for a missing key; it is made shareable
  # @!method fetch(key, default = (no_default = true))
  #   @return [Object] the value, or else what the block makes of the key, or else +default+; nothing is stored
  #   @raise [KeyError] for a missing key, with neither
  # @!method default_proc
  #   @return [Proc, nil] the shareable copy of the block given to +new+
  class Map
    include Inspection
    include Entries

    OPTIONS = Ractor.make_shareable(
      { initial_capacity: [Integer, 0.., "an Integer of 0 or more"],
        load_factor: [Numeric, Float::MIN..1, "a number above 0 and at most 1"] }
    )
    private_constant :OPTIONS

    # @return [Map] a map with the entries that <tt>Hash[]</tt> would have
    def self.[](*entries) = new.merge!((entries in [HashMethods]) ? entries.first : Hash[*entries])

    # @return [Hash] the +:size+, and how many writers are +:waiting+ for a key
    def stats = { size:, waiting: num_waiting }

    private

    def check_options(options)
      return if options.nil?
      raise TypeError, "options must be a Hash; #{filling_advice}" unless options.is_a?(Hash)

      options.each { |name, value| check_option(name, value) }
    end

    def filling_advice = "for a map with entries, use #{self.class}[entries]"

    def check_option(name, value)
      kind, range, wanted = OPTIONS.fetch(name) do
        raise ArgumentError, "unknown option: #{name.inspect}; #{filling_advice}"
      end
      return if value.nil? || (value.is_a?(kind) && range.cover?(value))

      raise ArgumentError, "#{name} must be #{wanted}"
    end
  end
end
