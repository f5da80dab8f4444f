# frozen_string_literal: true

# Fits what opens only once, or only for its holder, to "a call that waits": a row of them, of which
# each release opens one and each finished call uses one up. The user defines `pass(gate, timeout)`.
module Gates
  COUNT = 220
  Row = Struct.new(:gates, :latches, :opened, :passed, :extra)

  def build
    latches = Array.new(COUNT) { Holdfast::Latch.new }
    counters = Array.new(2) { Holdfast::Counter.new }
    Ractor.make_shareable(Row.new(gates(latches), latches, *counters, Array.new(2) { Holdfast::Counter.new }))
  end

  def wait(row, timeout: nil)
    loop do
      index = row.passed.value
      return timed_out unless pass(gate(row, index), timeout)
      return result(row) if row.passed.compare_and_set(index, index + 1)
    end
  end

  def release(row) = row.latches.fetch(row.opened.increment - 1).then { |latch| latch.count_down.nil? }

  def result(_row) = :passed

  def timed_out = :timed_out

  def waiters(row) = row.gates.sum(&:num_waiting)

  def gates(latches) = latches

  def gate(row, index) = row.gates.fetch(index)

  # Gates that a thread holds, each until its latch opens. The user defines `hold(gate)` and `let_go(gate)`.
  module Held
    include Gates

    def self.dismiss(row) = row.latches.each(&:count_down)

    # A forked child needs a holder of its own. Nothing here sleeps, which would let other fibers run.
    def gate(row, index)
      started, reached = progress(row)
      mine = Process.pid * (COUNT + 1)
      start_holder(row, reached, mine) if (old = started.value) != mine && started.compare_and_set(old, mine)
      needed = row.latches.fetch(index).count.zero? ? index + 1 : 0
      Thread.pass until (reached.value - mine).between?(needed, COUNT)
      super
    end

    # Two Counters: the process that has a holder, and that plus how many gates it has let go.
    def progress(row) = row.extra

    def start_holder(row, reached, mine)
      Thread.new do
        Thread.handle_interrupt(Object => :immediate) do
          first = row.opened.value
          row.gates.drop(first).each { |gate| hold(gate) }
          reached.value = mine + first
          (first...COUNT).each { |index| row.latches[index].wait && (let_go(row.gates[index]) || reached.increment) }
        end
      end
    end
  end
end
