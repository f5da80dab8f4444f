# frozen_string_literal: true

# The methods that "a holder of objects" asks for, but for `build`, on a queue.
module QueueHolder
  def store(queue, values) = values.each { |value| queue << value }

  def take(queue) = Array.new(queue.size) { queue.pop }

  def clear(queue) = queue.clear
end
