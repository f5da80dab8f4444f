# frozen_string_literal: true

# Ractors, and threads that are killed at random, contend for each kind of lock while the GC runs.

require "holdfast"
require_relative "../support/ractors"

# One of each lock, with a count of who is inside it.
module Locks
  MONITOR = Holdfast::Monitor.new
  CHANGED = MONITOR.new_cond
  SEMAPHORE = Holdfast::Semaphore.new(3)
  POOL = Holdfast::Pool.new(per_ractor: 2, timeout: nil) { [] }
  TOTAL, ROUNDS, PERMITS, DONE = Array.new(4) { Holdfast::Counter.new }

  module_function

  def round(number)
    MONITOR.synchronize do
      CHANGED.wait(0.0001) if (number % 50).zero?
      add_slowly(number)
      CHANGED.signal
    end
    take_permits((number % 3) + 1, number)
    POOL.with { |object| borrow(object, number) }
  end

  # Loses an update if two are inside.
  def add_slowly(number)
    Thread.handle_interrupt(Object => :never) do
      total = TOTAL.value
      Thread.pass if (number % 7).zero?
      TOTAL.value = total + 1
      ROUNDS.increment
    end
  end

  def take_permits(permits, number)
    SEMAPHORE.acquire(permits) do
      Thread.handle_interrupt(Object => :never) do
        fail!("too many permits are out") if PERMITS.increment(permits) > 3
        Thread.pass if (number % 11).zero?
        PERMITS.decrement(permits)
      end
    end
  end

  def borrow(object, number)
    object.replace([Thread.current])
    Thread.pass if (number % 5).zero?
    fail!("an object was lent twice") unless object == [Thread.current]
  end

  def fail!(message)
    warn message
    exit!(1)
  end

  def work
    number = 0
    round(number += 1) while DONE.value.zero?
  end
end

ractors = Array.new(2) { Ractor.new { Locks.work } }
threads = Array.new(4) { Thread.new { Locks.work } }
random = Random.new(1)
300.times do |turn|
  rounds = Locks::ROUNDS.value
  sleep 0.0005 until Locks::ROUNDS.value > rounds + 20
  threads.delete_at(random.rand(4)).kill.join
  threads << Thread.new { Locks.work }
  Thread.new { Locks::POOL.checkout && Locks::MONITOR.enter }.join if (turn % 10).zero?
  GC.start if (turn % 30).zero?
end
Locks::DONE.increment
threads.each(&:join)
ractors.each { |ractor| Ractors.value_of(ractor) }

Locks.fail!("an update was lost") unless Locks::TOTAL.value == Locks::ROUNDS.value
state = [Locks::MONITOR.mon_locked?, Locks::SEMAPHORE.available_permits, Locks::POOL.available]
Locks.fail!("something is still held: #{state}") unless state == [false, 3, 2]
puts "#{Locks::ROUNDS.value} rounds took turns"
