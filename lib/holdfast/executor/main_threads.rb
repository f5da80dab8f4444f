# frozen_string_literal: true

require_relative "job"
require_relative "job_future"

module Holdfast
  class Executor
    # The queue and the threads of Holdfast.main, in one process.
    #
    # While any thread runs a job, one more is idle, so a job that waits holds up no other. That thread gets
    # the GVL only when the others wait or have had their time, so quick jobs never need more than two.
    class MainThreads
      # After this many seconds with nothing to do, a thread ends.
      IDLE_TIME = 1
      # Another Ractor can't start a thread in the main one, but a signal's handler runs there. Linux leaves
      # this number to programs, and Ruby has no name for it. Elsewhere, SIGURG is the least used.
      SIGNAL = RUBY_PLATFORM.include?("linux") ? 53 : "URG"
      HANDLER = Ractor.make_shareable(proc { MAIN.__send__(:attend) })
      # For this many nanoseconds after a signal, no other is sent.
      SIGNAL_INTERVAL = 10_000_000
      private_constant(*constants)

      def initialize
        @jobs = Queue.new
        # A thread is idle from before it starts, and whenever it has no job.
        @threads, @idle, @completed = Array.new(3) { Counter.new }
        @next_signal = Counter.new
        @this_process = JobFuture.new
        Ractor.make_shareable(self)
      end

      def inherited? = @this_process.resolved?

      def for_child = MainThreads.new

      def submit(callable, arguments) = JobFuture.new.tap { |future| push(Job.build(future, callable, arguments)) }

      def post(callable, arguments) = push(Job.build(nil, callable, arguments))

      def stats = { threads: @threads.value, queued: @jobs.size, completed: @completed.value }

      # Starts a thread if a job has none to take it. Call it in the main Ractor.
      def attend
        @next_signal.value = 0
        start_thread if @idle.value.zero? && !@jobs.empty?
      end

      private

      # A thread stops being idle before it attends, so either it sees this job or this call sees it gone.
      def push(job)
        Thread.handle_interrupt(UNINTERRUPTED) do
          @jobs << job
          next unless @idle.value.zero?

          Ractor.current == Ractor.main ? attend : signal
        end
      end

      def signal
        now = Process.clock_gettime(Process::CLOCK_MONOTONIC, :nanosecond)
        return if now < @next_signal.value

        @next_signal.value = now + SIGNAL_INTERVAL
        Signal.trap(SIGNAL, HANDLER)
        Process.kill(SIGNAL, Process.pid)
      end

      def start_thread
        Thread.handle_interrupt(UNINTERRUPTED) do
          [@threads, @idle].each(&:increment)
          Thread.new { serve }
        rescue ThreadError # The process is exiting, or can't have more threads.
          [@threads, @idle].each(&:decrement)
        end
      end

      def serve
        Thread.current.name = "holdfast-main"
        Thread.handle_interrupt(BETWEEN_JOBS) do
          while !inherited? && @idle.value <= 2 && (job = @jobs.pop(timeout: IDLE_TIME))
            run(job)
          end
        end
      ensure
        [@threads, @idle].each(&:decrement)
        attend unless inherited?
      end

      def run(job)
        start_thread if @idle.decrement.zero?
        Job.run(job, @completed, "Holdfast.main")
      ensure
        @idle.increment
      end
    end
    private_constant :MainThreads
  end
end
