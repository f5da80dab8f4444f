# frozen_string_literal: true

require "timeout"
require_relative "job"

module Soak
  # Repeats one role of a job until the round stops, on whatever thread or fiber runs it.
  class Worker
    # A Timeout that was held back can land after its block, as the exception that it uses inside.
    INTERRUPTS = [Poke, Timeout::Error, *(Timeout::ExitException if defined?(Timeout::ExitException))].freeze

    attr_reader :job

    def initialize(job, role, seed, stop, timeouts: false)
      @job = job
      @role = role
      @random = Random.new(seed)
      @stop = stop
      @timeouts = timeouts
    end

    # An interrupt that lands in an ensure clause takes the place of a kill, and is then rescued.
    def run
      step while @stop.count.positive? && Thread.current.status != "aborting"
    end

    def to_s = "#{job.class.label}.#{@role}"

    def step
      @timeouts && @random.rand(40).zero? ? Timeout.timeout(0.0001 + @random.rand(0.002)) { work } : work
      # Where a kill lands if the step never had to wait.
      Fiber.scheduler || @random.rand(8).zero? ? sleep(@random.rand(0.002)) : Thread.pass
    rescue *INTERRUPTS
      nil
    rescue Exception => e # rubocop:disable Lint/RescueException -- a panic is no StandardError
      Soak.fail!("#{self}: #{e.full_message(highlight: false)}")
    end

    private

    def work
      job.public_send(@role, @random)
      job.steps.fetch(@role).increment
    end
  end
end
