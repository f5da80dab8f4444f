# frozen_string_literal: true

# Evens out the Ractor API of the supported Rubies.
module Ractors
  module_function

  # Waits for a Ractor to end and gives its result. Ask once only.
  def value_of(ractor) = ractor.respond_to?(:value) ? ractor.value : ractor.take

  def in_ractor(...) = value_of(Ractor.new(...))
end
