# frozen_string_literal: true

# The methods that "a holder of objects" asks for, but for `build`, on a Map or a Cache.
module MapHolder
  def store(map, values) = values.each { |value| map["key #{map.size}"] = value }

  def take(map) = Array.new(map.size) { |number| map.delete("key #{number}") }

  def clear(map) = map.clear
end
