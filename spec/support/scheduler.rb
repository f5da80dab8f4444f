# frozen_string_literal: true

# The least Fiber scheduler that runs the specs, on IO.select.
class Scheduler
  Wait = Struct.new(:io, :events, :deadline)

  # Runs the block on a new thread under a scheduler, until every fiber has ended or been abandoned.
  def self.run
    Thread.new do
      Thread.current.report_on_exception = false
      scheduler = new
      Fiber.set_scheduler(scheduler)
      yield(scheduler).tap { scheduler.run }
    end.value
  end

  def initialize
    @waits = {}.compare_by_identity
    @unblocked = Thread::Queue.new
    @bell, @ringer = IO.pipe
  end

  def run
    turn until @waits.empty?
  end

  # Forgets a waiting fiber without resuming it.
  def abandon(fiber) = @waits.delete(fiber)

  # Forgets every waiting fiber without resuming it.
  def abandon_all = @waits.clear

  # Resumes every waiting fiber as if its descriptor were ready.
  def wake_early = @waits.to_a.each { |fiber, wait| resume(fiber, wait.events) if wait.io }

  def fiber(&) = Fiber.new(blocking: false, &).tap(&:resume)

  def io_wait(io, events, timeout) = suspend(io, events, timeout)

  def kernel_sleep(seconds = nil) = suspend(nil, 0, seconds)

  def block(_blocker, timeout = nil) = suspend(nil, 0, timeout)

  def unblock(_blocker, fiber)
    @unblocked << fiber
    # Keeps the GVL, so that #close never meets a write in progress.
    @ringer.write_nonblock(".", exception: false)
  end

  def fiber_interrupt(fiber, exception) = fiber.raise(exception)

  def close = [@bell, @ringer].each(&:close)

  private

  def suspend(io, events, timeout)
    @waits[Fiber.current] = Wait.new(io, events, timeout && (Waiting.now + timeout))
    Fiber.yield
  ensure
    @waits.delete(Fiber.current)
  end

  def turn
    readable, writable = IO.select([@bell, *ios(IO::READABLE)], ios(IO::WRITABLE), nil, time_left) || [[], []]
    @bell.read_nonblock(1024) if readable.include?(@bell)
    resume(@unblocked.pop, true) until @unblocked.empty?
    @waits.to_a.each { |fiber, wait| settle(fiber, wait, readable, writable) if @waits[fiber].equal?(wait) }
  end

  def settle(fiber, wait, readable, writable)
    ready = (readable.include?(wait.io) ? IO::READABLE : 0) | (writable.include?(wait.io) ? IO::WRITABLE : 0)
    return resume(fiber, ready & wait.events) if ready.anybits?(wait.events)

    resume(fiber, false) if wait.deadline && wait.deadline <= Waiting.now
  end

  def resume(fiber, result) = @waits.key?(fiber) && fiber.resume(result)

  def ios(event) = @waits.values.select { |wait| wait.events.anybits?(event) }.map(&:io)

  def time_left
    deadline = @waits.values.filter_map(&:deadline).min
    deadline && (deadline - Waiting.now).clamp(0, 3600)
  end
end
