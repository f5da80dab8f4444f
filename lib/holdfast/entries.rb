# frozen_string_literal: true

require_relative "hash_methods"
require_relative "serialization"

module Holdfast
  # The methods that {Map} and {Cache} have in common.
  #
  # Keys match as in Hash. A key or value that isn't shareable is stored as a deeply frozen copy,
  # and every method hands back that copy. Reads never wait. A write waits only while another
  # fiber's block computes the same key: for +timeout:+ seconds at most, and then raises TimeoutError.
  #
  # @!method [](key)
  #   Also +get+.
  #   @return [Object, nil] the value; for a missing key, what the block of Map.new returns, or nil
  # @!method []=(key, value)
  #   Stores the value.
  #   @raise [TypeError] if the key or the value can't be stored
  # @!method put(key, value, timeout: nil)
  #   Also +store+. A Cache takes +ttl:+ too, here and in +fetch_or_store+.
  #   @return [Object] the stored value
  # @!method get_or_default(key, default)
  #   @return [Object] the value, or +default+ for a missing key
  # @!method key?(key)
  #   Also +has_key?+ and +member?+.
  #   @return [Boolean] whether the key has a value, which may be nil
  # @!method include?(key)
  #   As {#key?}, but also true for a Hash whose entries are all there, as in <tt>include?(a: 1)</tt>.
  #   @return [Boolean]
  # @!method fetch_or_store(key, default = (no_default = true), timeout: nil)
  #   As {#compute_if_absent}, but it yields the key, and stores +default+ if there is no block.
  #   @raise [KeyError] for a missing key, with neither
  # @!method put_if_absent(key, value, timeout: nil)
  #   @return [Object, nil] the value that was there and stays, or nil if +value+ was stored
  # @!method get_and_set(key, value, timeout: nil)
  #   @return [Object, nil] the value that was replaced
  # @!method replace_if_exists(key, value, timeout: nil)
  #   @return [Object, nil] the value that was replaced, or nil if nothing was stored
  # @!method replace_pair(key, expected, value, timeout: nil)
  #   @return [Boolean] whether the value was +expected+ or +eql?+ to it, and so was replaced
  # @!method delete(key, timeout: nil)
  #   @return [Object, nil] the value that was removed
  # @!method delete_pair(key, expected, timeout: nil)
  #   @return [Boolean] whether the value was +expected+ or +eql?+ to it, and so was removed
  # @!method increment(key, by = 1, timeout: nil)
  #   Adds to the key's number in one step. A missing key counts as 0. In a Cache,
  #   <tt>keep_ttl: true</tt> leaves the expiry of a present key as it is.
  #   @return [Numeric] the sum
  # @!method compute_if_absent(key, timeout: nil)
  #   Stores the block's result, nil too, unless the key has a value. Of many callers, one runs its block.
  #   @return [Object] the key's value
  #   @raise [ThreadError] if the block writes this key, or waits for a block that waits for it
  # @!method compute(key, timeout: nil)
  #   Stores what the block makes of the value, or of nil. A result of nil removes the key.
  #   @return [Object, nil] the stored value
  # @!method compute_if_present(key, timeout: nil)
  #   As {#compute}, but does nothing for a missing key.
  # @!method merge_pair(key, value, timeout: nil)
  #   As {#compute}, but stores +value+ for a missing key.
  # @!method edit(key, default = (no_default = true), timeout: nil)
  #   Yields a deep, unfrozen copy of the value, or of +default+, and then stores that copy. It holds the key as
  #   {#compute} does.
  #   @return [Object] the stored value
  #   @raise [KeyError] for a missing key, with no default
  # @!method clear
  #   Removes every entry, and those that other fibers' blocks are computing. It never waits.
  #   @return [self]
  # @!method size
  #   Also +length+.
  #   @return [Integer] how many keys have a value
  # @!method empty?
  #   @return [Boolean]
  # @!method num_waiting
  #   @return [Integer] how many threads and fibers are waiting for keys that blocks hold
  # @!method keys
  #   @return [Array] the keys, in no set order
  # @!method values
  #   @return [Array] the values, in no set order
  module Entries
    include Enumerable
    include HashMethods
    include Serialization

    # Yields +[key, value]+ for each entry of a snapshot, so the block may change the map.
    #
    # @return [self, Enumerator] an Enumerator without a block
    def each
      return enum_for(:each) { size } unless block_given?

      each_pair { |key, value| yield [key, value] }
    end

    # As {#each}, but yields the key and the value as two arguments.
    #
    # @return [self, Enumerator]
    def each_pair
      return enum_for(:each_pair) { size } unless block_given?

      flat = keys_and_values
      0.step(flat.size - 1, 2) { |index| yield flat[index], flat[index + 1] }
      self
    end

    # Yields each key of a snapshot.
    #
    # @return [self, Enumerator]
    def each_key(&block)
      return enum_for(:each_key) { size } unless block

      keys.each(&block)
      self
    end

    # Yields each value of a snapshot.
    #
    # @return [self, Enumerator]
    def each_value(&block)
      return enum_for(:each_value) { size } unless block

      values.each(&block)
      self
    end

    # @return [Boolean] whether some value is +value+ or +eql?+ to it
    def value?(value) = values.any? { |stored| value.equal?(stored) || value.eql?(stored) }

    # @return [Object, nil] a key whose value is <tt>==</tt> to +value+
    def key(value)
      each_pair { |key, stored| return key if stored == value }
      nil
    end

    # @yieldparam key [Object]
    # @yieldparam value [Object]
    # @yieldreturn [Array] the pair to put in their place, as for Hash#to_h
    # @return [Hash] a new Hash of the entries
    def to_h(&block)
      hash = {}
      each_pair { |key, value| hash[key] = value }
      hash.to_h(&block)
    end

    private

    def contents = to_h

    def key_not_found(key)
      raise KeyError.new("key not found: #{key.inspect.to_s[0, 65]}", receiver: self, key:)
    end
  end
  private_constant :Entries
end
