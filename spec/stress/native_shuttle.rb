# frozen_string_literal: true

# Native threads move objects that nothing else holds round a ring of queues while Ruby collects,
# so each object changes places in the middle of marking.
#
#   native_shuttle.rb full_gc|minor_gc|incremental|compaction

require "holdfast"
require_relative "../support/heap"

def texts(first) = Array.new(100) { |number| Heap.frozen_text(first + number) }

queues = Array.new(2) { Holdfast::Queue.new }
workers = queues.zip(queues.rotate).map { |from, to| Probe.shuttle(from, to) }
Heap.age
disturb = {
  "full_gc" => -> { GC.start },
  "minor_gc" => -> { GC.start(full_mark: false) },
  "incremental" => -> { GC.start(immediate_mark: false, immediate_sweep: false) || Heap.overwrite_garbage },
  "compaction" => -> { GC.compact }
}.fetch(ARGV.first)

rounds = ARGV.first == "compaction" ? 15 : 60
rounds.times do |round|
  # Always some young ones, and many references in each, which takes a while to root.
  Heap.off_stack { queues.first << texts(round) << texts(round + 1) }
  2.times { disturb.call }
  Heap.overwrite_garbage
end
workers.each(&:stop)
moved = workers.sum { |worker| worker.outcome.last.value }

expected = Array.new(rounds) { |round| [texts(round), texts(round + 1)] }.flatten(1)
abort "damaged" unless queues.flat_map(&:to_a).sort == expected.sort
puts "whole after #{moved} moves"
