# frozen_string_literal: true

# For specs of cycles through both heaps, which are made of the probe's nodes.
module Cycles
  # What a node holds: a text that shows damage, and what it refers to.
  Note = Struct.new(:text, :refers_to)

  module_function

  def text(number) = "note #{number} #{"x" * (number % 90)}"

  # A node that holds a note which refers to `wrapper`, by default the node's own.
  def noted(number, node = Probe::Node.new, wrapper: node) = node.hold(Note.new(text(number), wrapper))

  def texts(nodes) = nodes.flat_map(&:objects).map(&:text)

  # The block's result, with no stale word left on this stack by making it.
  def apart
    result = []
    Heap.off_stack { result << yield }
    result.pop
  end

  # Frees every dead cycle. A wrapper that one round frees can leave another cycle dead.
  def settle(rounds = 3)
    rounds.times do
      Probe.collect_wrappers
      Heap.collect
    end
    Probe.collect_wrappers
  end

  # How many of the nodes that the block makes are left afterwards. Its result is kept meanwhile.
  def nodes_left(&block)
    settle
    before = Probe::Node.count
    kept = apart(&block)
    # A stale word in one call's frames lasts for all its rounds, and may name an Array of every node.
    settle
    Heap.off_stack { settle }
    [Probe::Node.count - before, kept].first
  end
end
