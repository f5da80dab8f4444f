# frozen_string_literal: true

require_relative "../support/waiting"

# The soak test: see run.rb.
module Soak
  # Raised in a worker at random.
  Poke = Class.new(StandardError)

  # Seconds without progress that count as a stall.
  PATIENCE = 45

  def self.fail!(message)
    $stdout.syswrite("FAILED: #{message}\n")
    exit!(1)
  end

  # A shareable piece of work on some containers, which lasts for the whole run.
  #
  # Each of its roles is a method that takes a Random and makes one step. Interrupts reach a step
  # only where it waits, so what it notes down after a call is exact.
  class Job
    def self.label = name.split("::").last.downcase

    def self.build = Ractor.make_shareable(new)

    # Gives every wait on this thread that can have a timeout one, since nobody will interrupt it.
    def self.alone! = Thread.current[:soak_alone] = true

    # The steps that each role has finished.
    attr_reader :steps

    def initialize
      @steps = (roles + main_roles).to_h { |role| [role, Holdfast::Counter.new] }
    end

    # For threads and fibers in any Ractor.
    def roles = []

    # For one thread of the main Ractor.
    def main_roles = []

    # For a Ractor's only thread: those that end unaided after .alone!.
    def lone_roles = roles

    # Whether a step waits for other workers' steps, so that only an interrupt ends the last ones.
    def starves? = false

    # Takes hold of something, on a thread or Ractor that is about to end.
    def abandon(_random) = nil

    # Runs in a signal handler.
    def in_handler(_random) = nil

    # Runs in a child that was forked in mid-work.
    def in_child = nil

    # Runs when every worker has ended, and checks that the books balance.
    def audit = raise(NotImplementedError)

    private

    def check(condition) = condition || Soak.fail!("#{self.class.label}: #{yield}\n#{caller.first(8).join("\n")}")

    def check_equal(what, actual, expected)
      check(actual == expected) { "#{what}: #{actual.inspect}, not #{expected.inspect}" }
    end

    def masked(&) = Thread.handle_interrupt(Object => :never, &)

    def unmasked(&) = Thread.handle_interrupt(Object => :immediate, &)

    # Sometimes lets others run.
    def dawdle(random)
      case random.rand(8)
      when 0 then sleep random.rand(0.0003)
      when 1 then Thread.pass
      end
    end

    def brief(random) = [0, 0.0001, 0.001, 0.005].sample(random:)

    def brief_or_none(random) = Thread.current[:soak_alone] || random.rand(2).zero? ? brief(random) : nil
  end
end
