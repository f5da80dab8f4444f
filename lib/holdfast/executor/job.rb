# frozen_string_literal: true

require_relative "../kept_block"
require_relative "interrupts"

module Holdfast
  class Executor
    # Makes and runs jobs. A job is <tt>[future, callable, *arguments]</tt>, where the future may be nil.
    #
    # All its parts are shareable, so that taking it from a queue can't fail and lose the future.
    module Job
      # The callable of a job whose own callable or arguments had to be copied, into a fulfilled Future.
      module Copied
        def self.call(copy)
          callable, arguments = copy.value.values
          callable.call(*arguments)
        end
      end

      BLOCKS = KeptBlock.new(
        with_value: "pass it as an argument: `submit(%<value>s) { |%<name>s| ... }`",
        without_self: "give a callable in its place, such as a module with `def self.call`: `submit(MyJob, argument)`",
        check_calls: true
      )
      ITEM_BLOCKS = KeptBlock.new(
        with_value: "give it a shareable copy: `shared_%<name>s = Ractor.make_shareable(%<value>s, copy: true)`",
        without_self: "give a callable in its place, such as a module with `def self.call`: `map(items, MyJob)`",
        check_calls: true
      )
      # What Ruby says, with no class of its own, when a Ractor touches what belongs to the main one.
      MAIN_ONLY = /non-main Ractor|un-?shareable Proc in a different Ractor/i
      ADVICE = "; share it (with Ractor.make_shareable, or in a Holdfast::Map or Atom), " \
               "or do this part in the main Ractor: `Holdfast.main.run(value) { |value| ... }`"
      # Whether making a block shareable gives the copy a <tt>$~</tt> of its own.
      COPIES_ARE_APART = Ractor.respond_to?(:shareable_proc)
      private_constant :Copied, :COPIES_ARE_APART, :BLOCKS, :ITEM_BLOCKS, :MAIN_ONLY, :ADVICE

      class << self
        # The callable of +submit+ and +post+. With no block, it is taken from the front of +arguments+.
        def callable(arguments, block)
          given = block || arguments.shift
          callable = check(given, BLOCKS)
          COPIES_ARE_APART && !callable.equal?(given) ? callable : own(callable)
        end

        # The callable of +map+ and +each+.
        def for_items(callable, block)
          raise ArgumentError, "give a block or a callable, not both" if callable && block

          check(block || callable, ITEM_BLOCKS)
        end

        # What one worker calls. Before Ruby 4.1, all who ran one Proc would have one <tt>$~</tt> between them.
        def own(callable) = callable.is_a?(Proc) ? KeptBlock.to_call(callable) : callable

        def build(future, callable, arguments)
          job = [future, callable, *arguments].freeze
          return job if KeptBlock.shareable?(job)

          copy = Future.new
          copy.fulfill({ callable:, arguments: })
          [future, Copied, copy].freeze
        end

        # Runs a job unless it is cancelled, and resolves its future however the job ends. The caller
        # holds interrupts back. +completed+ counts the job before its future shows that it has ended.
        def run((future, callable, *arguments), completed, executor_name)
          begin
            result = call(callable, arguments) unless future&.resolved?
          ensure
            completed.increment
          end
          future&.fulfill(result)
        rescue Exception => e # rubocop:disable Lint/RescueException -- whatever ends a job belongs to its future
          future ? reject(future, with_advice(e)) : report(with_advice(e), executor_name)
        ensure
          future.reject(Error.new("the job's thread was ended before the job was done")) if future && !future.resolved?
        end

        private

        def check(callable, blocks)
          return blocks.share(callable) if callable.is_a?(Proc)
          return callable if callable.respond_to?(:call)

          raise ArgumentError, "expected a block, or an object that responds to call"
        end

        def call(callable, arguments) = Thread.handle_interrupt(INTERRUPTIBLE) { callable.call(*arguments) }

        def with_advice(error)
          return error unless main_only?(error) && !error.message.include?(ADVICE)

          error.exception("#{error.message.delete_suffix(".")}#{ADVICE}")
        end

        def main_only?(error)
          error.instance_of?(Ractor::UnsafeError) ||
            ([Ractor::IsolationError, RuntimeError].include?(error.class) && MAIN_ONLY.match?(error.message.scrub))
        rescue StandardError
          false
        end

        def reject(future, error)
          future.reject(error)
        rescue Exception => e # rubocop:disable Lint/RescueException -- copying runs the error's own methods
          future.reject(Error.new("the job raised #{error.class}, which couldn't be copied (#{e.class})"))
        end

        def report(error, executor_name)
          return if error.is_a?(SystemExit) || !Thread.report_on_exception

          $stderr.write("A job of #{executor_name} terminated with exception:\n#{error.full_message(highlight: false)}")
        rescue Exception # rubocop:disable Lint/RescueException -- as Ruby ignores a failure of a thread's report
          nil
        end
      end
    end
    private_constant :Job
  end
end
