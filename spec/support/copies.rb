# frozen_string_literal: true

# For examples about what comes out of a queue.
module Copies
  def through_queue(item, **options) = Holdfast::Queue.new.push(item, **options).pop(true)

  def drain(queue) = Array.new(queue.size) { queue.pop(true) }

  def with_ivars(object, **ivars)
    ivars.each { |name, value| object.instance_variable_set(:"@#{name}", value) }
    object
  end
end
