# frozen_string_literal: true

# Forks at each write barrier of another Ractor's write to an old container. Whatever of that write the
# child has inherited, its GC knows. LD_PRELOAD must name barrier_trap.c's library.

require "holdfast"
require ENV.fetch("LD_PRELOAD")
require_relative "../support/heap"
require_relative "../support/ractors"
require_relative "../support/scheduler"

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
  def split(map) = map[SEGMENT] = 0

  # It yields once the push is about to go in.
  def push_after_waiting(queue)
    Scheduler.run do
      Fiber.schedule { queue << text }
      Fiber.schedule do
        GC.start(full_mark: false)
        queue.pop
        yield
        queue.pop
      end
    end
  end
end

# Whether the write got as far as its barrier of that number. The child goes on if the block is true.
def fork_at(number, write, container, &is_sound)
  Heap.age
  GC.disable
  writer, done = start(number, write, container)
  Thread.pass until stopped_at_barrier? || done.count.zero?
  child = fork { exit!(is_sound.call) }
  abort "#{write} left a child's heap damaged at barrier #{number}" unless Process.wait2(child).last.success?
  Ractors.value_of(writer)
  stopped_at_barrier?.tap { stop_at_barrier(0) }
ensure
  GC.enable
end

def start(*task)
  done = Holdfast::Latch.new(1)
  writer = Ractor.new(*task, done) do |number, write, container, done|
    stop_at_barrier(number) unless write == :push_after_waiting
    Writes.public_send(write, container) { stop_at_barrier(number) }
    done.count_down
  end
  [writer, done]
end

maps = [-> { Writes.map }, -> { Writes.map(3 * Writes::SEGMENT) }, -> { Writes.map(1, Holdfast::Cache.new(9)) }]
cases = %i[push push_all].product([-> { Holdfast::Queue.new }]) + %i[set update].product([-> { Holdfast::Atom.new }]) +
        %i[add replace replace_pair compute merge_pair increment].product(maps) +
        [[:push_with_priority, -> { Holdfast::PriorityQueue.new }], [:split, -> { Writes.map(Writes::SEGMENT) }]]
cases.each do |write, build|
  numbers = write == :split ? [1, 33] : 1..9
  stops = numbers.take_while { |number| fork_at(number, write, build.call) { GC.verify_internal_consistency.nil? } }
  abort "#{write} ran no barrier" if stops.empty?
end

# A push that has waited is kept by a root and not by a barrier, which Ruby's own check wouldn't accept.
queue = Holdfast::SizedQueue.new(1) << 0
stopped = fork_at(1, :push_after_waiting, queue) do
  4.times { Heap.collect(full_mark: false) }
  queue.to_a.all?(Writes.text)
end
abort "the push woke nobody" unless stopped
puts "#{cases.size + 1} writes were forked at"
