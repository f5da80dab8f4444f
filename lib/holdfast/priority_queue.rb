# frozen_string_literal: true

module Holdfast
  # A Queue whose items come out lowest priority first, and in order among equals.
  #
  #   jobs = Holdfast::PriorityQueue.new
  #   jobs.push(:report, priority: 5).push(:alert, priority: -1).push(:retry, delay: 30)
  #   jobs.pop # => :alert
  #
  # @!method push(item, priority: 0, delay: 0, move: false)
  #   @param priority [Numeric] Integers of up to 64 bits compare exactly, and other numbers as Floats
  #   @param delay [Numeric] the seconds until the item can be popped; it counts toward +size+ at once
  #   @return [self]
  class PriorityQueue < Queue
  end
end
