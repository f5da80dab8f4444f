# frozen_string_literal: true

require_relative "main_threads"
require_relative "per_process"
require_relative "submission"

module Holdfast
  class Executor # rubocop:disable Style/Documentation -- see executor.rb
    # Holdfast.main, which runs jobs on threads of the main Ractor.
    class Main
      include Submission

      # How often a signal handler that waits looks for jobs, in seconds.
      INTERVAL_IN_HANDLER = 0.01
      private_constant :INTERVAL_IN_HANDLER

      def initialize
        @runner = PerProcess.new(MainThreads.new)
        Ractor.make_shareable(self)
      end

      # As +submit+, but waits.
      #
      # @return [Object] a copy of the job's result
      # @raise [Exception] the job's error
      def run(...) = submit(...).value

      # @return [Hash] how many +:threads+ there are, and how many jobs are +:queued+ and +:completed+
      def stats = @runner.current.stats

      def inspect = "#<Holdfast.main #{stats.map { |name, value| "#{name}=#{value}" }.join(" ")}>"

      def marshal_dump = raise(TypeError, "can't dump Holdfast.main")

      private

      def initialize_copy(_original) = raise(TypeError, "can't copy Holdfast.main; it is shareable as it is")

      def attend = @runner.current.attend

      # Waits for a latch that jobs may have to open. Ruby runs no signal handler inside another, so a
      # handler that waits, as for a shutdown, has to start the threads that those jobs ask for.
      def wait_for(latch, timeout)
        return latch.wait(timeout) unless in_signal_handler?

        deadline = Deadline.new(timeout)
        attend until (opened = latch.wait([deadline.left, INTERVAL_IN_HANDLER].min)) || deadline.passed?
        opened
      end

      def in_signal_handler?
        Thread::Mutex.new.synchronize { false }
      rescue ThreadError
        true
      end
    end

    MAIN = Main.new
    private_constant :Main, :MAIN
  end
end
