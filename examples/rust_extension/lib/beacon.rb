# frozen_string_literal: true

require "holdfast"
require "beacon/beacon"

# Readings from native threads, and an event emitter.
module Beacon
  # Calls blocks when events happen. It belongs to the Ractor that made it.
  #
  # A listener may refer to its emitter: once nothing else does, both are collected.
  class Emitter
    # Emits each of a queue's items as `event`, until the queue is closed and drained.
    def relay(queue, event)
      queue.each { |item| emit(event, item) }
      self
    end
  end
end
