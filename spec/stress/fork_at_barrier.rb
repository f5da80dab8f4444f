# frozen_string_literal: true

# Forks at each write barrier of another Ractor's write to an old container. Whatever of that write the
# child has inherited, its GC knows. LD_PRELOAD must name barrier_trap.c's library.

require "holdfast"
require ENV.fetch("LD_PRELOAD")
require_relative "../support/heap"
require_relative "../support/ractors"

# Each method makes a write that is named for it.
module Writes
  # The most entries that a map has in one segment.
  SEGMENT = 1792

  module_function

  def text = Heap.frozen_text(50)
  def map(size = 1, map = Holdfast::Map.new) = map.tap { size.times { |key| map[key] = key } }

  def push(queue) = queue << text
  def push_all(queue) = queue.push_all([text, [+"copy", text]])
  def push_with_priority(queue) = queue.push(text, priority: 1)
  def set(atom) = atom.set(text)
  def update(atom) = atom.update { text }
  def add(map) = map[text] = text
  def replace(map) = map[0] = text
  def replace_pair(map) = map.replace_pair(0, 0, text)
  def compute(map) = map.compute(text) { text }
  def merge_pair(map) = map.merge_pair(-1, text) { text }
  def increment(map) = map.increment(0, 2**70)

  def split(map)
    map[SEGMENT - 1] = text
    yield
    map[SEGMENT] = 0
  end
end

maps = [-> { Writes.map }, -> { Writes.map(3 * Writes::SEGMENT) }, -> { Writes.map(1, Holdfast::Cache.new(9)) }]
cases = %i[push push_all].product([-> { Holdfast::Queue.new }]) + %i[set update].product([-> { Holdfast::Atom.new }]) +
        %i[add replace replace_pair compute merge_pair increment].product(maps) +
        [[:push_with_priority, -> { Holdfast::PriorityQueue.new }], [:split, -> { Writes.map(Writes::SEGMENT - 1) }]]

# Whether the write got as far as its barrier of that number.
def fork_at(number, write, container)
  Heap.age
  GC.disable
  done = Holdfast::Latch.new(1)
  writer = Ractor.new(number, write, container, done) do |number, write, container, done|
    stop_at_barrier(number) unless write == :split
    Writes.public_send(write, container) { stop_at_barrier(number) }
    done.count_down
  end
  Thread.pass until stopped_at_barrier? || done.count.zero?
  child = fork { GC.verify_internal_consistency.then { exit!(0) } }
  abort "#{write} left a child's heap damaged at barrier #{number}" unless Process.wait2(child).last.success?
  Ractors.value_of(writer)
  stopped_at_barrier?.tap { stop_at_barrier(0) }
ensure
  GC.enable
end

cases.each do |write, build|
  numbers = write == :split ? [1, 33, 65] : 1..9
  stops = numbers.take_while { |number| fork_at(number, write, build.call) }
  abort "#{write} ran no barrier" if stops.empty?
end
puts "#{cases.size} writes were forked at"
