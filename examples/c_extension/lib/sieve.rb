# frozen_string_literal: true

# Watches a queue of lines for words, on a native thread that never takes the GVL.
#
#   sieve = Sieve.new(lines, matches)
#   sieve.watch("disk", :storage)
#   lines << "the disk is full"
#   matches.pop  # => "the disk is full"
#   sieve.fired  # => [[:storage, "the disk is full"]]
class Sieve
  # Takes the watches that have fired, oldest first.
  #
  # @return [Array<Array(Object, String)>] each one's tag and line
  def fired
    taken = []
    while (watch = take_fired)
      taken << watch
    end
    taken
  end
end

require "sieve/sieve"
