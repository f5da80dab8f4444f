# frozen_string_literal: true

# Evens out the Ractor API of the supported Rubies.
module Ractors
  module_function

  # Waits for a Ractor to end and gives its result. Ask once only.
  def value_of(ractor) = ractor.respond_to?(:value) ? ractor.value : ractor.take

  def in_ractor(...) = value_of(Ractor.new(...))

  # Ruby 3.1 aborts, with no extension loaded too, if another Ractor is sweeping as a walk begins.
  def walk(object)
    GC.disable if RUBY_VERSION < "3.2"
    ObjectSpace.reachable_objects_from(object) && ObjectSpace.memsize_of(object)
  ensure
    GC.enable
  end
end
