# frozen_string_literal: true

require "logger" # Active Support 6.1 uses it without asking
require "active_support"
require "active_support/cache"
require "active_support/notifications"
require "holdfast"

module ActiveSupport
  module Cache
    # A store in this process's memory that Ractors can share. It takes the options of +MemoryStore+.
    #
    #   config.cache_store = :holdfast_store, { size: 64.megabytes }
    #
    # Each entry keeps its own expiry, by Rails' clock, since +race_condition_ttl+ needs one that has expired.
    class HoldfastStore < Store
      # MemoryStore has the local cache's methods only in later Rails.
      prepend Strategy::LocalCache if MemoryStore.include?(Strategy::LocalCache)

      DEFAULT_SIZE = 32 << 20
      # Before Rails 7, an entry compresses itself, and its coder takes no options.
      OLD_RAILS = ActiveSupport::VERSION::MAJOR < 7
      EVENTS = %i[read write fetch_hit].to_h { |name| [name, "cache_#{name}.active_support".freeze] }.freeze
      private_constant :DEFAULT_SIZE, :EVENTS, :OLD_RAILS

      # @return [true] that an entry's version is kept beside its key
      def self.supports_cache_versioning? = true

      # @param options [Hash] +size+ is the bound in bytes, and the rest are those of every store
      def initialize(options = nil)
        options = { compress: false, **options.to_h }
        # The cache copies each entry itself.
        options[:coder] = nil unless options.key?(:coder) || options.key?(:serializer)
        super
        size = Integer(options[:size] || DEFAULT_SIZE)
        @data = Holdfast::Cache.new(size, copy: true, max_bytes: size)
        @monitor = Holdfast::Monitor.new
        @pruning = Holdfast::Atom.new(false)
        @silenced = Holdfast::Atom.new
      end

      # Removes every entry.
      def clear(_options = nil) = @data.clear && true

      # Removes the entries that have expired.
      def cleanup(_options = nil)
        figures = { size: @data.size }
        instrument(:cleanup, *(OLD_RAILS ? [figures] : [nil, figures])) do
          @data.delete_if { |_key, payload| deserialize_entry(payload)&.expired? }
        end
      end

      # Removes expired entries, and then others in no set order, until they take +target_size+ bytes or
      # +max_time+ seconds have passed. A write never needs this.
      def prune(target_size, max_time = nil)
        return if @pruning.swap(true)

        begin
          deadline = now + (max_time || Float::INFINITY)
          cleanup
          instrument(:prune, target_size, from: bytes) do
            @data.each_key { |key| bytes <= target_size || now > deadline ? break : delete_entry(key) }
          end
        ensure
          @pruning.value = false
        end
      end

      # @return [Boolean] whether {#prune} is running
      def pruning? = @pruning.value

      # Adds to a number in one step, and keeps its expiry. A missing one counts as 0.
      #
      # @return [Integer] the sum
      def increment(name, amount = 1, options = nil, **keywords) = add(:increment, name, amount, options || keywords)

      # As {#increment}, but subtracts.
      #
      # @return [Integer] the difference
      def decrement(name, amount = 1, options = nil, **keywords) = add(:decrement, name, amount, options || keywords)

      # Removes the entries whose keys match the pattern.
      def delete_matched(matcher, options = nil)
        matcher = key_matcher(matcher, merged_options(options))
        instrument(:delete_matched, matcher.inspect) do
          @data.each_key { |key| delete_entry(key) if key.match?(matcher) }
        end
      end

      # Runs the block while no other caller of this method runs one. The store's own calls don't wait for it.
      def synchronize(&block) = @monitor.synchronize(&block)

      # @return [String] the number of entries, their size and the options
      def inspect = "#<#{self.class.name} entries=#{@data.size}, size=#{bytes}, options=#{options.inspect}>"

      # Whether to log is kept in an Atom, so that a store that is shared, and so frozen, can be muted.
      def silence = @silenced.value
      alias silence? silence

      # Stops logging.
      def silence! = tap { @silenced.value = true }

      # Logs nothing while the block runs.
      def mute
        before = @silenced.swap(true)
        yield
      ensure
        @silenced.value = before
      end

      private

      def bytes = @data.stats[:bytes]

      def now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

      def read_entry(key, **) = deserialize_entry(@data[key])

      def write_entry(key, entry, **options)
        payload = dump(entry, options)
        return write_unless_exist(key, payload) if options[:unless_exist]

        @data[key] = payload
        true
      end

      def write_unless_exist(key, payload)
        @data.compute(key) { |old| fresh_entry(old) ? (return false) : payload }
        true
      end

      def delete_entry(key, **) = !@data.delete(key).nil?

      def add(operation, name, amount, options)
        options = merged_options(options)
        key = normalize_key(name, options)
        version = normalize_version(name, options)
        instrument(operation, OLD_RAILS ? name : key, amount:) do
          change = operation == :increment ? amount : -amount
          sum = nil
          @data.compute(key) do |payload|
            old = fresh_entry(payload, version)
            sum = old ? old.value.to_i + change : Integer(change)
            dump(old ? successor(old, sum) : Entry.new(sum, **options, version:), options)
          end
          sum
        end
      end

      def successor(entry, value) = Entry.new(value, version: entry.version).tap { _1.expires_at = entry.expires_at }

      def fresh_entry(payload, version = nil)
        entry = deserialize_entry(payload)
        entry unless entry.nil? || entry.expired? || entry.mismatched?(version)
      end

      def dump(entry, options) = OLD_RAILS ? serialize_entry(entry) : serialize_entry(entry, **options)

      # Rails' logger and subscribers belong to the main Ractor. An event that nobody hears costs more than a read.
      def instrument(operation, *) = heard?(operation) ? super : (yield({}) if block_given?)

      def instrument_multi(operation, *) = heard?(operation) ? super : yield({})

      def heard?(operation)
        return false unless Ractor.current == Ractor.main

        logger || Notifications.notifier.listening?(EVENTS[operation] || "cache_#{operation}.active_support")
      end
    end
  end
end
