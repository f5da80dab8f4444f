# frozen_string_literal: true

# Drives Ruby's GC so that a missing mark, pin or write barrier shows.
module Heap
  module_function

  # A shareable object that lives on the heap and that nothing else holds.
  def frozen_text(number) = "text #{number} #{"x" * (number % 90)}".freeze

  # Runs the block on a stack that is then thrown away. Ruby scans stacks conservatively, so a stale
  # word on this one could keep an object alive.
  def off_stack
    Fiber.new do
      yield
      nil
    end.resume
  end

  # Fills freed slots, so that a dangling reference finds another object there.
  def overwrite_garbage = Array.new(5_000) { |number| "garbage #{"y" * (number % 100)}" }.clear

  def collect(full_mark: true)
    GC.start(full_mark:)
    overwrite_garbage
  end

  # Makes everything that is alive old.
  def age = 4.times { GC.start }

  # Moves every object that isn't pinned.
  def compact
    room = RUBY_VERSION < "3.2" ? :double_heap : :expand_heap
    GC.verify_compaction_references(room => true, toward: :empty)
    overwrite_garbage
  end

  def under_gc_stress(mode = true) # rubocop:disable Style/OptionalBooleanParameter
    GC.stress = mode
    yield
  ensure
    GC.stress = false
  end

  # How many of the objects that the block hands to its argument are alive after a full GC.
  def survivors
    tracked = ObjectSpace::WeakMap.new
    Thread.new do
      yield ->(object) { tracked[object] = object }
      nil
    end.join
    3.times { GC.start }
    tracked.keys.size
  end
end
