# frozen_string_literal: true

require_relative "crew"
require_relative "disturbances"
require_relative "gauges"
require_relative "watchdog"

module Soak
  # Runs rounds. Each starts new Ractors and workers, disturbs them, stops them and audits the jobs.
  class Conductor
    include Disturbances

    ROUND = 4 # seconds

    # `pulse` is called to show that this thread still runs.
    def initialize(jobs, random, pulse)
      @jobs = jobs.freeze
      @random = random
      @pulse = pulse
      @gauges = Gauges.new
      @disturbed = Hash.new(0)
    end

    def run(seconds)
      start = Waiting.now
      (1..).each do |number|
        ractors = number % 4 == 1 ? 0 : @random.rand(1..3)
        round(ractors, Random.new(@random.rand(2**32)))
        puts "#{(Waiting.now - start).round} s: round #{number} had #{ractors} more Ractors; #{@gauges.read}"
        break if Waiting.now - start >= seconds
      end
      @gauges.audit
      summarize
    end

    private

    def seed = @random.rand(2**32)

    # With a Random of its own, so that the seed gives the same rounds however far each one gets.
    def round(count, random)
      outer = @random
      @random = random
      @round = Ractor.make_shareable(Crew::Round.new(@jobs, Holdfast::Latch.new, Holdfast::Latch.new))
      @crew = Crew.new(@round, Random.new(seed)).start(main: true)
      ractors = Array.new(count) { Ractor.new(@round, seed) { |round, seed| Crew.serve(round, seed) } }
      deadline = Waiting.now + ROUND
      disturb(ractors: count.positive?) while Waiting.now < deadline
      @round.stop.count_down
      await("the main Ractor's workers to end") { @crew.wind_down }
      ractors.each { |ractor| finish(ractor) }
      @jobs.each(&:audit)
    ensure
      @random = outer
    end

    # After a few disturbances every role must go on. More could hide a lost wake-up, by ending the wait.
    def disturb(ractors:)
      4.times do
        @disturbed[name = choose_disturbance(ractors:)] += 1
        send(name)
        sleep @random.rand(0.002)
      end
      counts = @jobs.flat_map { |job| job.steps.map { |role, steps| [job, role, steps, steps.value] } }
      counts.each { |job, role, steps, seen| await("a step of #{job.class.label}.#{role}") { steps.value > seen } }
    end

    def finish(ractor)
      await("the end of #{ractor.inspect}") { ractor.inspect.include?("terminated") }
      Ractors.value_of(ractor)
    end

    def await(what, process: nil)
      deadline = Waiting.now + PATIENCE
      until (result = @pulse.call && yield)
        stalled(what, process) if Waiting.now > deadline
        sleep 0.001
      end
      result
    end

    def stalled(what, process)
      Watchdog.show_stacks(process) if process
      puts "No progress in #{PATIENCE} seconds. The jobs, and where each worker is:", @jobs.map(&:inspect)
      @round.report.count_down
      @crew.report
      sleep 2 # for the other Ractors' reports, which a stuck one never makes
      Soak.fail!("stalled while waiting for #{what}")
    end

    def summarize
      @jobs.each { |job| puts "#{job.class.label}: #{list(job.steps.transform_values(&:value))}" }
      puts "disturbances: #{list(@disturbed.sort)}", "Everything is accounted for."
    end

    def list(counts) = counts.map { |name, count| "#{count} #{name}" }.join(", ")
  end
end
