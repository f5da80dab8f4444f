# frozen_string_literal: true

module Holdfast
  # Warns about <tt>(map[key] ||= []) << item</tt>, which appends to an Array that the map has only a copy of.
  module LostWrites
    # How far into a value to look, and how many parts a blank one may have at each level.
    DEPTH = 3
    BREADTH = 32
    private_constant :DEPTH, :BREADTH

    class << self
      # For a +value+ that was assigned on the line that had just found none. One with data in it is
      # probably a result that is being remembered. A blank one is there to be filled.
      def check(container, value)
        return unless to_be_filled?(value)

        Warnings.once(:lost_write) do
          call = container.is_a?(Atom) ? "edit" : "edit(key, default)"
          "#{container.class} stores a copy, so a change to the value of this assignment is lost; " \
            "use `#{call} { |value| ... }` to change what is stored"
        end
      end

      private

      # The program may have overridden any method that this asks, and the assignment has succeeded.
      def to_be_filled?(value)
        blank?(value, DEPTH) && !value.frozen?
      rescue StandardError
        false
      end

      def blank?(value, depth)
        case value
        when nil, false then true
        when Numeric then value.zero?
        when String then value.empty?
        else depth.positive? && (parts = parts_of(value)) && parts.all? { |part| blank?(part, depth - 1) }
        end
      end

      # Nil for an object that is large, or whose contents can't be seen.
      def parts_of(value)
        case value
        when Hash then value.values if value.size <= BREADTH
        when Array, Struct, *(::Set if defined?(::Set)) then value.to_a if value.size <= BREADTH
        when Kernel then variables_of(value)
        end
      end

      def variables_of(object)
        names = object.instance_variables
        names.map { |name| object.instance_variable_get(name) } if names.size.between?(1, BREADTH)
      end
    end
  end
  private_constant :LostWrites
end
