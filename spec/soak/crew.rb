# frozen_string_literal: true

require_relative "vm"
require_relative "worker"
require_relative "../support/scheduler"

module Soak
  # One Ractor's workers for one round: some on threads, and some on the fibers of one more thread.
  class Crew
    # What all crews share. Each Latch opens once: to end the round, or to ask where everyone is.
    Round = Struct.new(:jobs, :stop, :report) do
      def stalled? = report.count.zero?
    end

    # The life of a Ractor other than the main one. It ends holding what it can.
    def self.serve(round, seed)
      random = Random.new(seed)
      crew = new(round, random)
      VM.threads_in_ractors? && random.rand(3).positive? ? crew.start.supervise : crew.work_on_this_thread
      round.jobs.each { |job| job.abandon(random) }
      nil
    end

    def initialize(round, random)
      @round = round
      @random = random
      @threads = {}
      @fibers = {}
    end

    # The main Ractor has a thread for every role, so that no other worker waits in vain.
    def start(main: false)
      workers = hire(main ? 1 : 0.4, timeouts: main) { |job| main ? job.roles + job.main_roles : job.roles }
      @threads = workers.to_h { |worker| [start_thread(worker), worker] }
      fiber_work = [hire(0.4, &:roles), Random.new(seed)]
      @fiber_thread = Thread.new { run_fibers(*fiber_work) if main || VM.fibers_anywhere? }
      self
    end

    def supervise
      poke until @round.stop.wait(@random.rand(0.02)) || @round.stalled?
      sleep 0.002 until @round.stalled? || wind_down
      # To end would wake those who wait for these workers.
      report && sleep if @round.stalled?
    end

    # Under a scheduler, or else taking the roles in turn.
    def work_on_this_thread
      return run_fibers(hire(0.6, &:roles), @random) if VM.fibers_anywhere? && @random.rand(2).zero?

      Job.alone!
      workers = hire(1, &:lone_roles)
      workers.each(&:step) until workers.empty? || @round.stop.count.zero?
    end

    def poke = @threads.keys.sample(random: @random)&.raise(Poke)

    # Kills a worker's thread, has the block wait for its end, and starts another.
    def kill
      thread = @threads.keys.sample(random: @random).kill
      yield thread, @threads.fetch(thread)
      worker = @threads.delete(thread)
      @threads[start_thread(worker)] = worker
    end

    # Whether all have ended. Those that need no other worker must end unaided.
    def wind_down
      @threads.each { |thread, worker| thread.raise(Poke) if worker.job.starves? }
      [*@threads.keys, @fiber_thread].none?(&:alive?)
    end

    def report(workers = @threads)
      lines = workers.select { |runner, _| runner.alive? }.map do |runner, worker|
        calls = Array(runner.backtrace).grep_v(/scheduler\.rb/).first(2).map { |call| call.sub(%r{\A\S*/}, "") }
        "  #{worker}, on a #{runner.class}: #{calls.join(" < ")}\n"
      end
      $stdout.syswrite("#{Ractor.current.inspect}\n#{lines.join}")
    end

    private

    def seed = @random.rand(2**32)

    # Timeout works in the main Ractor alone.
    def hire(share, timeouts: false)
      @round.jobs.flat_map do |job|
        yield(job).select { @random.rand < share }.map { |role| Worker.new(job, role, seed, @round.stop, timeouts:) }
      end
    end

    # A thread's start counts as waiting, and comes before the worker's rescue clause.
    def start_thread(worker)
      Thread.handle_interrupt(Object => :never) do
        Thread.new { Thread.handle_interrupt(Object => :on_blocking) { worker.run } }
      end
    end

    def run_fibers(workers, random)
      Fiber.set_scheduler(scheduler = Scheduler.new)
      @fibers = workers.to_h { |worker| [Fiber.schedule { worker.run }, worker] }
      Fiber.schedule { poke_fibers(random) }
      scheduler.run
      Fiber.set_scheduler(nil)
    rescue StandardError => e
      Soak.fail!(e.full_message(highlight: false))
    end

    def poke_fibers(random)
      poke_fiber(@fibers.keys.sample(random:)) until @round.stop.wait(random.rand(0.05)) || @round.stalled?
      wind_down_fibers
    end

    def wind_down_fibers
      while @fibers.keys.any?(&:alive?)
        return report(@fibers) if @round.stalled?

        @fibers.each { |fiber, worker| poke_fiber(fiber) if worker.job.starves? }
        sleep 0.002
      end
    end

    def poke_fiber(fiber) = fiber&.alive? ? fiber.raise(Poke) : nil
  end
end
