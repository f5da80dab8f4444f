# frozen_string_literal: true

module Holdfast
  # Makes a container's +inspect+ from its +stats+.
  module Inspection
    UNREMARKABLE_AT_ZERO = %i[waiting idle hits misses evictions].freeze
    private_constant :UNREMARKABLE_AT_ZERO

    # @return [String] the class and its +stats+, without the items and without what is unset
    def inspect
      figures = stats
    rescue TypeError
      "#<#{self.class} uninitialized>"
    else
      "#<#{[self.class, *figures.filter_map { |name, value| describe_figure(name, value) }].join(" ")}>"
    end

    private

    def describe_figure(name, value)
      return if !value || (UNREMARKABLE_AT_ZERO.include?(name) && value.zero?)

      value == true ? name.to_s : "#{name}=#{value}"
    end
  end
  private_constant :Inspection
end
