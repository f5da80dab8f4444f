# frozen_string_literal: true

require "objspace"
require_relative "queue_speed"

# What a backlog costs while it waits: GC pauses and memory.
module QueueBacklog
  COUNT = 300_000
  Order = Struct.new(:id, :state, :currency, :note)

  module_function

  def fill(queue, kind)
    COUNT.times { |id| queue << (kind == :jobs ? QueueSpeed.job(id) : Order.new(id, "new", "EUR", +"by Friday")) }
    queue
  end

  def pause(queue, kind)
    fill(queue, kind)
    pauses = Array.new(3) { Bench.time(1_000_000) { GC.start } }
    queue.size == COUNT ? pauses.sort[1] : abort("the backlog is gone")
  end

  # By how many megabytes the block leaves the process larger.
  def growth
    GC.start
    before = Bench.resident
    kept = yield
    GC.start
    kept && ((Bench.resident - before) / 1e6)
  end

  def kilobytes_held(queue, drain:)
    fill(queue, :jobs)
    queue.pop while drain && !queue.empty?
    ObjectSpace.memsize_of(queue) / 1e3
  end

  { jobs: "jobs", structs: "Structs" }.each do |kind, name|
    Bench.row "full GC with 300,000 #{name} waiting", "Thread::Queue",
              unit: "ms", target: 10,
              ours: -> { pause(Holdfast::Queue.new, kind) }, peer: -> { pause(Thread::Queue.new, kind) }
  end
  Bench.row "memory for 300,000 jobs", "Thread::Queue",
            unit: "MB", target: 1.5,
            ours: -> { growth { fill(Holdfast::Queue.new, :jobs) } },
            peer: -> { growth { fill(Thread::Queue.new, :jobs) } }
  Bench.row "memory that the queue keeps once drained", "before draining",
            unit: "kB", ours: -> { kilobytes_held(Holdfast::Queue.new, drain: true) },
            peer: -> { kilobytes_held(Holdfast::Queue.new, drain: false) }
end
