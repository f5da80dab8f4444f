# frozen_string_literal: true

# How far the process grows while 600 MB pass through containers and are dropped.
module MemoryLevel
  module_function

  PARTS = { "large" => -> { "x" * 1_000_000 }, "small" => -> { Array.new(5000) { "x" * 200 } } }.freeze
  Holder = Struct.new(:value)

  # In megabytes. A second Ractor runs, since from Ruby 4.1 that changes what a GC frees.
  def growth(make)
    Ractor.new { sleep }
    GC.start
    before = Bench.resident
    levels = Array.new(20) { 30.times { yield make.call } && Bench.resident }
    (levels.max - before) / 1e6
  end

  def replaced(make, holder) = growth(make) { |value| holder.value = value }

  def popped(make, queue) = growth(make) { |value| queue.push(freeze_all(value)).pop }

  def freeze_all(value) = (value.is_a?(Array) ? value.each(&:freeze) : value).freeze

  PARTS.each do |size, make|
    Bench.row "Growth from dropped queues, #{size} parts", "Thread::Queue",
              unit: "MB", ours: -> { growth(make) { |value| Holdfast::Queue.new << value } },
              peer: -> { growth(make) { |value| Thread::Queue.new << value } }
    Bench.row "Growth from replaced values, #{size} parts", "a Struct",
              unit: "MB", ours: -> { replaced(make, Holdfast::Atom.new) }, peer: -> { replaced(make, Holder.new) }
    Bench.row "Growth from popped frozen items, #{size} parts", "Thread::Queue",
              unit: "MB", ours: -> { popped(make, Holdfast::Queue.new) }, peer: -> { popped(make, Thread::Queue.new) }
  end
end
