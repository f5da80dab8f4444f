# frozen_string_literal: true

require "io/wait"
require "objspace"
require_relative "vm"
require_relative "../support/ractors"

module Soak
  # What the main thread does to a round in progress. The Conductor includes it.
  module Disturbances
    # How often each comes, relative to the others.
    WEIGHTS = {
      poke: 12, kill: 12, signal: 6, dying_thread: 4, dying_ractor: 2, minor_gc: 4, major_gc: 2, incremental_gc: 2,
      garbage: 4, heap_walk: 2, compaction: 1, forking: 2
    }.freeze

    private

    def choose_disturbance(ractors:)
      weights = ractors ? WEIGHTS.except(*VM.fatal_beside_ractors) : WEIGHTS.except(:dying_ractor)
      weights.flat_map { |name, weight| [name] * weight }.sample(random: @random)
    end

    def poke = @crew.poke

    def kill = @crew.kill { |thread, worker| await("the end of #{worker}, which was killed") { thread.join(0.1) } }

    # The handler runs inside a wait, which it then ends.
    def signal
      handled = Holdfast::Queue.new
      trap("USR1") { @jobs.each { |job| job.in_handler(@random) } && (handled << true) }
      sender = Thread.new { Process.kill("USR1", Process.pid) }
      await("a signal handler") { handled.pop(timeout: 1) }
      sender.join
    end

    def dying_thread
      random = Random.new(seed)
      collect = random.rand(4).zero?
      thread = Thread.new { @jobs.each { |job| job.abandon(random) } && collect && GC.start }
      await("a thread that takes hold of everything") { thread.join(0.1) }
    end

    def dying_ractor
      finish(Ractor.new(@jobs, seed) { |jobs, seed| jobs.each { |job| job.abandon(Random.new(seed)) } && nil })
    end

    def minor_gc = GC.start(full_mark: false)

    def major_gc = GC.start

    def incremental_gc = GC.start(immediate_mark: false, immediate_sweep: false)

    def garbage = Array.new(20_000) { |number| "y" * (number % 100) }

    def compaction = GC.compact

    def heap_walk
      @jobs.flat_map { |job| job.instance_variables.map { |name| job.instance_variable_get(name) } }.flatten
           .each { |part| Ractors.walk(part) }
    end

    def forking
      IO.pipe do |started, starter|
        child = fork { starter.syswrite(".") && check_child }
        next abandon_child(child) unless VM.fork_returns? || started.wait_readable(10)

        _, status = await("a forked child", process: child) { Process.wait2(child, Process::WNOHANG) }
        Soak.fail!("a forked child ended with #{status}") unless status.success?
      end
    end

    def check_child
      @jobs.each(&:in_child)
      exit!(0)
    rescue StandardError => e
      Soak.fail!("in a forked child: #{e.full_message(highlight: false)}")
    end

    # Holdfast's own fork handlers run there too, so it must stay as rare as it is without them.
    def abandon_child(child)
      Process.kill(:KILL, child)
      Process.wait(child)
      hung = (@disturbed[:hung_inside_fork] += 1)
      Soak.fail!("#{hung} children hung inside fork") if hung > 2 + (@disturbed[:forking] / 50)
    end
  end
end
