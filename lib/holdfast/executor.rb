# frozen_string_literal: true

require "etc"
require_relative "executor/main"
require_relative "executor/per_process"
require_relative "executor/submission"
require_relative "executor/traversal"
require_relative "executor/worker_pool"

# The methods of the default {Executor}, and the way into the main Ractor.
module Holdfast
  # Runs jobs on a pool of Ractors, which start when they are needed. It is shareable.
  #
  #   workers = Holdfast::Executor.new(4, max_queue: 1000)
  #   length = workers.submit("some text") { |text| text.size }
  #   length.value(timeout: 5)            # => 9
  #   workers.map(1..3) { |n| n * n }     # => [1, 4, 9]
  class Executor
    include Inspection
    include Submission

    CORES = Etc.nprocessors
    private_constant :CORES

    def self.main = MAIN
    private_class_method :main

    # @return [Integer] how many jobs run at once
    attr_reader :size

    # @param size [Integer] how many Ractors it starts at most
    # @param max_queue [Integer, nil] how many jobs may wait for a worker, before submitting waits for room
    # @param name [String, Symbol, nil] shown by +inspect+, in error reports and as the name of its Ractors
    def initialize(size = CORES, max_queue: nil, name: nil)
      @size = positive(size, "size")
      pool = WorkerPool.new(size, max_queue.nil? ? nil : positive(max_queue, "max_queue"), text(name))
      @runner = PerProcess.new(pool)
      # The workers refer to the pool alone, so the executor can be collected while they wait.
      ObjectSpace.define_finalizer(self, Ractor.make_shareable(WorkerPool::Closer.new(@runner)))
    end

    # Calls the block, or else +callable+, with a copy of each item, on all the workers.
    # The first error stops new work, and is raised once the running work has ended.
    #
    # @param items [#each] it is read only a bounded way ahead
    # @param timeout [Numeric, nil] seconds in all, or nil for no limit
    # @return [Array] the results, in the order of the items
    # @raise [TimeoutError, ShutdownError]
    def map(items, callable = nil, timeout: nil, &block)
      [].tap { |results| Traversal.new(@runner.current, Job.for_items(callable, block), results, timeout).run(items) }
    end

    # As {#map}, but it keeps no results.
    #
    # @return [Object] +items+
    def each(items, callable = nil, timeout: nil, &block)
      Traversal.new(@runner.current, Job.for_items(callable, block), nil, timeout).run(items)
      items
    end

    # Refuses later jobs with ShutdownError. Those that were accepted still run, and then the workers end.
    #
    # @return [true]
    def shutdown
      @runner.current.shutdown
      true
    end

    # Waits until the executor is shut down and its last job has ended.
    #
    # @param seconds [Numeric, nil] the same as +timeout:+, which is nil for no limit
    # @return [Boolean] false if the time ran out
    def wait_for_termination(seconds = nil, timeout: nil)
      raise ArgumentError, "give the timeout as an argument or as timeout:, not both" if seconds && timeout

      MAIN.__send__(:wait_for, @runner.current.terminated, seconds.nil? ? timeout : seconds)
    end

    # @return [Boolean] false after {#shutdown}
    def running? = !@runner.current.shut_down?

    # @return [Hash] the +:name+, +:size+ and +:max_queue+, how many +:workers+ there are, how many jobs are
    #   +:pending+ and +:completed+, and whether it is +:shutdown+
    def stats = @runner.current.stats

    private

    def positive(count, what)
      return count if count.is_a?(Integer) && count.positive?

      raise ArgumentError, "#{what} must be a positive Integer, not #{count.inspect}"
    end

    def text(name)
      return if name.nil?
      raise TypeError, "name must be a String or a Symbol, not #{name.class}" unless name in String | Symbol

      text = String.new(name.to_s).freeze
      return text if text.encoding.ascii_compatible? && !text.b.include?("\0")

      raise ArgumentError, "name can't be #{text.inspect}"
    end
  end

  DEFAULT_EXECUTOR = Executor.new(name: "holdfast")
  private_constant :DEFAULT_EXECUTOR

  class << self
    # {Executor#map} on the default executor, which has a worker for each core.
    def map(...) = DEFAULT_EXECUTOR.map(...)

    # {Executor#each} on the default executor.
    def each(...) = DEFAULT_EXECUTOR.each(...)

    # {Executor#submit} on the default executor.
    def submit(...) = DEFAULT_EXECUTOR.submit(...)

    # @return [#submit, #post, #run] what runs jobs on threads of the main Ractor
    def main = Executor.__send__(:main)
  end
end
