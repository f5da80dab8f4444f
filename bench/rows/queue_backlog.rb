# frozen_string_literal: true

require "objspace"
require_relative "queue_speed"

# What a backlog costs while it waits: GC pauses, memory and time.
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

  # The time for each item that goes in and out of a backlog of +count+.
  def backlog(count)
    queue = Holdfast::Queue.new
    Bench.time(1_000_000) do
      (1_000_000 / count).times do
        QueueSpeed.produce(queue, count, :jobs)
        QueueSpeed.consume(queue, count, :jobs)
      end
    end
  end

  # The time for each job in an item of +size+ jobs.
  def item_size(size)
    queue = Holdfast::Queue.new
    item = Array.new(size) { |id| QueueSpeed.job(id) }
    Bench.time(400_000) { (400_000 / size).times { queue.push(item).pop } }
  end

  { jobs: "jobs", structs: "Structs" }.each do |kind, name|
    Bench.row "full GC with 300,000 #{name} waiting", "Thread::Queue",
              unit: "ms", target: 10,
              ours: -> { pause(Holdfast::Queue.new, kind) }, peer: -> { pause(Thread::Queue.new, kind) }
  end
  Bench.row "full GC with 300,000 Structs waiting", "with none",
            unit: "ms", ours: -> { pause(Holdfast::Queue.new, :structs) },
            peer: -> { Array.new(3) { Bench.time(1_000_000) { GC.start } }.sort[1] }
  Bench.row "memory for 300,000 jobs", "Thread::Queue",
            unit: "MB", target: 1.5,
            ours: -> { growth { fill(Holdfast::Queue.new, :jobs) } },
            peer: -> { growth { fill(Thread::Queue.new, :jobs) } }
  Bench.row "memory that the queue keeps once drained", "before draining",
            unit: "kB", ours: -> { kilobytes_held(Holdfast::Queue.new, drain: true) },
            peer: -> { kilobytes_held(Holdfast::Queue.new, drain: false) }
  Bench.row "a job in a backlog of 1,000,000", "in a backlog of 100,000",
            ours: -> { backlog(1_000_000) }, peer: -> { backlog(100_000) }
  Bench.row "a job in an item of 10,000 jobs", "in an item of 1,000",
            ours: -> { item_size(10_000) }, peer: -> { item_size(1000) }
end
