# frozen_string_literal: true

require_relative "map"

module Holdfast
  # Warnings about calls that work, but probably don't do what was meant.
  module Warnings
    GIVEN = Map.new
    OWN_FILES = "#{File.dirname(__FILE__)}/".freeze
    private_constant :GIVEN, :OWN_FILES

    class << self
      # Warns with the block's message, once for each +topic+ and line of the program, in any Ractor.
      def once(topic)
        return if $VERBOSE.nil?

        site = call_site
        return if GIVEN.put_if_absent([topic, site&.path, site&.lineno], true)

        warn "#{"#{site.path}:#{site.lineno}: " if site}warning: #{yield}"
      end

      # For a call whose +keywords+ stood in for a positional Hash, though some are its own +options+.
      def keywords_as_hash(keywords, options)
        once(:keywords_as_hash) do
          others = keywords.keys - options
          argument = others.empty? ? "..." : "{ #{pairs(others)} }"
          "#{options.map { |name| "#{name}:" }.join(" and ")} went into the Hash argument; write " \
            "`{ #{pairs(keywords.keys)} }` to keep it so, or `#{argument}, #{pairs(options)}` to give the option"
        end
      end

      private

      def pairs(keys) = keys.map { |key| key.is_a?(Symbol) ? "#{key}: ..." : "#{key.inspect} => ..." }.join(", ")

      # The nearest frame outside Holdfast and Ruby. A native method has the location of its caller.
      def call_site
        (2..).step(8) do |start|
          frames = caller_locations(start, 8)
          break if frames.nil? || frames.empty?

          site = frames.find { |frame| frame.path && !frame.path.start_with?(OWN_FILES, "<internal:") }
          break site if site
        end
      end
    end
  end
  private_constant :Warnings
end
