# frozen_string_literal: true

require "io/nonblock"
require_relative "../../tests/probe/build"

# Threads that Ruby doesn't know, started by a second gem: tests/probe.
module NativeSpeed
  MESSAGE = ("x" * 100).freeze

  module_function

  def probe = require(ProbeBuild.library).then { Probe }

  def from_queue(queue, count = 3_000_000)
    probe.send_all(queue, MESSAGE, count)
    Bench.time(count) { queue.pop while (count -= 1) >= 0 }
  end

  # IO#read makes a system call for each message, as the writer does. IO#gets reads ahead.
  def from_pipe(count = 500_000, lines: false)
    reader, writer = IO.pipe
    writer.nonblock = false
    probe.write_all(writer.fileno, "#{MESSAGE.chop}\n", count)
    Bench.time(count) { lines ? reader.gets : reader.read(100) while (count -= 1) >= 0 }
  end

  def to_queue(count = 1_000_000)
    worker = probe.receive_all(queue = Holdfast::Queue.new, count)
    deliver(queue, worker, count)
  end

  def to_pipe(count = 500_000)
    reader, writer = IO.pipe
    reader.nonblock = false
    deliver(writer, probe.read_all(reader.fileno, 100, count), count)
  end

  def deliver(sink, worker, count)
    message = MESSAGE.dup
    Bench.time(count) do
      sink << message while (count -= 1) >= 0
      worker.outcome
    end
  end

  # The mean time of a GC in microseconds, beside the native thread that the block starts.
  def gc_beside(full_mark:, items: [])
    live = Array.new(100_000) { |number| "live #{number}" }
    queue = Holdfast::Queue.new(items)
    yield queue
    4.times { GC.start }
    count = full_mark ? 100 : 2000
    Bench.time(count * 1000) { count.times { GC.start(full_mark:) } }.tap { live.clear }
  end

  Bench.row "100 bytes, native thread to Ruby", "a pipe",
            target: 5, ours: -> { from_queue(Holdfast::Queue.new) }, peer: -> { from_pipe }
  Bench.row "100 bytes, native thread to Ruby, as lines", "a pipe and IO#gets",
            ours: -> { from_queue(Holdfast::Queue.new) }, peer: -> { from_pipe(lines: true) }
  Bench.row "100 bytes, native thread to Ruby, bounded at 1024", "a pipe",
            ours: -> { from_queue(Holdfast::SizedQueue.new(1024)) }, peer: -> { from_pipe }
  Bench.row "100 bytes, Ruby to native thread", "a pipe", ours: -> { to_queue }, peer: -> { to_pipe }

  spinning = ->(**gc) { -> { gc_beside(**gc) { probe.spin } } }
  { "full" => true, "minor" => false }.each do |kind, full_mark|
    Bench.row "#{kind} GC, native thread flat out", "the thread spinning",
              unit: "us", target: 1 / 1.1, peer: spinning.call(full_mark:),
              ours: -> { gc_beside(full_mark:) { |queue| probe.churn(queue) } }
  end
  objects = { full_mark: false, items: Array.new(100) { |number| "item #{number}".freeze } }
  Bench.row "minor GC, native thread moving Ruby objects", "the thread spinning",
            unit: "us", target: 1 / 1.1, peer: spinning.call(**objects),
            ours: -> { gc_beside(**objects) { |queue| probe.shuttle(queue, queue) } }
end
