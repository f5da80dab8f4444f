# frozen_string_literal: true

require_relative "serialization"

module Holdfast
  # One value that Ractors, threads and fibers can read, replace and wait on. It has the methods of
  # +Concurrent::AtomicReference+. A value that isn't shareable is stored as a deeply frozen copy.
  #
  #   SETTINGS = Holdfast::Atom.new({ level: :info })
  #   SETTINGS.update { |settings| settings.merge(level: :debug) }
  #
  # @!method initialize(value = nil)
  # @!method value
  #   Also +get+.
  #   @return [Object]
  # @!method value=(value)
  #   Also +set+, which returns the stored value.
  #   @raise [TypeError] if the value can't be stored
  # @!method get_and_set(value)
  #   Also +swap+.
  #   @return [Object] the value that was replaced
  # @!method compare_and_set(expected, value)
  #   Also +compare_and_swap+.
  #   @return [Boolean] whether the value was +expected+ or +eql?+ to it, and so was replaced
  # @!method update
  #   Stores what the block makes of the value. The block runs again if that was replaced meanwhile.
  #   @return [Object] the stored value
  # @!method edit
  #   Yields a deep, unfrozen copy of the value, and then stores that copy. The block runs again, on a new copy,
  #   if the value was replaced meanwhile.
  #   @return [Object] the stored value
  # @!method try_update
  #   As {#update}, but runs the block once.
  #   @return [Object, nil] the stored value, or nil if nothing was stored
  # @!method try_update!
  #   As {#try_update}.
  #   @raise [ConcurrentUpdateError] if nothing was stored
  # @!method wait_until(timeout: nil)
  #   Yields the value now and after each change, until the block is true.
  #   @return [Object, nil] that value, or nil after +timeout+ seconds
  # @!method num_waiting
  #   @return [Integer] how many threads and fibers are asleep in {#wait_until}
  class Atom
    include Inspection
    include Serialization

    # @return [Hash] the +:value+, and how many callers are +:waiting+
    def stats = { value:, waiting: num_waiting }

    private

    def contents = value

    def describe_figure(name, value) = name == :value ? summary(value) : super

    def summary(held)
      # The value may hold this atom.
      inspecting = (Thread.current[:__holdfast_inspecting__] ||= {}.compare_by_identity)
      return "..." if inspecting.key?(self)

      begin
        inspecting[self] = true
        text = held.inspect.to_s
        "value=#{text.size > 63 ? "#{text[0, 60]}..." : text}"
      ensure
        inspecting.delete(self)
      end
    end
  end
end
