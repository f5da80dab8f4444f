# frozen_string_literal: true

module Holdfast
  # The methods that {Map} and {Cache} take from Hash. Each is atomic for one key at a time.
  module HashMethods
    MISSING = Object.new.freeze
    private_constant :MISSING

    # @return [Boolean] whether some value is <tt>==</tt> to +value+
    def has_value?(value) = values.include?(value) # rubocop:disable Naming/PredicateName

    # @return [Object, nil] what the value of +key+ has at +path+
    def dig(key, *path) = [self[key]].dig(0, *path)

    # @return [Array] what +[]+ gives for each key
    def values_at(*keys) = keys.map { |key| self[key] }

    # Stores nothing, even in a Cache.
    #
    # @yieldparam key [Object] a missing key
    # @return [Array] the value of each key, or what the block makes of the key
    # @raise [KeyError] for a missing key, with no block
    def fetch_values(*keys)
      keys.map do |key|
        value = get_or_default(key, MISSING)
        next value unless MISSING.equal?(value)

        block_given? ? yield(key) : key_not_found(key)
      end
    end

    # @return [Hash] the entries of those +keys+ that have one
    def slice(*keys)
      keys.each_with_object({}) do |key, hash|
        value = get_or_default(key, MISSING)
        hash[key] = value unless MISSING.equal?(value)
      end
    end

    # @return [Hash] the entries of all other keys
    def except(*keys) = to_h.except(*keys)

    # @return [Hash] the entries that a pattern asks for
    def deconstruct_keys(keys) = keys ? slice(*keys) : to_h

    # Stores the entries of each of +others+. The block holds its key, as that of +compute+ does.
    #
    # @yield [key, old, new] gives the value for a key that has one already
    # @return [self]
    def merge!(*others)
      others.each do |other|
        table = other.is_a?(HashMethods) ? other : Hash.try_convert(other)
        raise TypeError, "no implicit conversion of #{other.class} into Hash" unless table

        table.each_pair do |key, new|
          block_given? ? upsert(key, new) { |old| yield key, old, new } : put(key, new)
        end
      end
      self
    end
    alias update merge!

    # Removes each entry for which the block is true. The block holds its key, as that of +compute+ does.
    #
    # @return [self, Enumerator] an Enumerator without a block
    def delete_if
      return enum_for(:delete_if) { size } unless block_given?

      # Nil removes the entry, and leaving the block leaves it as it was, with its expiry.
      each_key { |key| compute_if_present(key) { |value| break unless yield key, value } }
    end

    # As {#delete_if}, for the entries for which the block is false.
    #
    # @return [self, Enumerator]
    def keep_if
      return enum_for(:keep_if) { size } unless block_given?

      delete_if { |key, value| !yield(key, value) }
    end

    private

    # For <tt>include?(a: 1)</tt>, which is all that RSpec's +include+ asks of an object that isn't a Hash.
    def entries?(wanted)
      !wanted.empty? && wanted.all? do |key, pattern|
        value = get_or_default(key, MISSING)
        !MISSING.equal?(value) && (value == pattern || pattern === value) # rubocop:disable Style/CaseEquality
      end
    end
  end
  private_constant :HashMethods
end
