# frozen_string_literal: true

RSpec.describe "a job that fails" do
  extend Scenarios

  module FailingJobs # rubocop:disable Lint/ConstantDefinitionInBlock -- other Ractors look these up
    LIST = [] # rubocop:disable Style/MutableConstant

    # It can be pushed, but not rebuilt.
    class Brittle
      def marshal_dump = 1
      def marshal_load(_state) = raise(IOError, "can't load")
    end

    # Copying it ends the thread.
    class Fatal
      def marshal_dump = Thread.exit
      def marshal_load(_state) = nil
    end

    class Mute < StandardError
      def message = raise(self)
    end
  end

  scenario "gives its error's class, message, cause and backtrace to each reader" do
    line = __LINE__ + 4
    future = Holdfast.submit do
      Integer("one")
    rescue ArgumentError
      raise KeyError, "no number"
    end
    2.times do
      expect { future.value }.to raise_error(KeyError, "no number") do |error|
        expect([error.cause, error.backtrace.first]).to match([be_a(ArgumentError), start_with("#{__FILE__}:#{line}")])
      end
    end
  end

  failures = nil.instance_exec do
    { "raises an Exception" => [Exception, proc { raise Exception }], # rubocop:disable Lint/RaiseException
      "raises what ends a loop" => [ClosedQueueError, proc { raise ClosedQueueError }],
      "exits" => [SystemExit, proc { exit 3 }],
      "ends its thread" => [Holdfast::Error, proc { Thread.exit }],
      "is killed" => [Holdfast::Error, proc { Thread.new(Thread.current, &:kill) && sleep }],
      "throws" => [UncaughtThrowError, proc { throw :out }],
      "breaks" => [LocalJumpError, proc { break }],
      "overflows the stack" => [SystemStackError, proc { (again = -> { again.call }).call }],
      "returns what can't be copied" => [TypeError, proc { [Mutex.new] }],
      "returns what can't be rebuilt" => [IOError, proc { FailingJobs::Brittle.new }],
      "returns what ends the thread when copied" => [Holdfast::Error, proc { FailingJobs::Fatal.new }],
      "raises an error whose message raises" => [StandardError, proc { raise FailingJobs::Mute }] }
  end
  # With no extension loaded too, these often lose a kill of a Ractor's first thread, whatever it waits in.
  failures.delete("is killed") if RUBY_VERSION.start_with?("3.3.", "3.4.")

  failures.each do |what, (error, job)|
    scenario "resolves its future and leaves a full pool if it #{what}" do
      executor = Holdfast::Executor.new(2)
      futures = Array.new(4) { executor.submit(&job) }
      futures.each { |future| expect { future.value }.to raise_error(error) }
      both = Holdfast::Latch.new(2)
      expect(Array.new(2) { executor.submit { meet(both) } }.map(&:value)).to eq([true, true])
      expect([executor.shutdown, executor.wait_for_termination, executor.stats[:completed]]).to eq([true, true, 6])
    end
  end

  scenario "is rejected if its arguments can't be rebuilt" do
    expect(reason_of(Holdfast.submit(FailingJobs::Brittle.new) { nil })).to be_a(IOError)
  end

  scenario "has its worker replaced though no thread can start at first" do
    executor = Holdfast::Executor.new(1)
    gate = occupy(executor)
    last = [executor.submit { Thread.exit }, executor.submit { :ran }].last
    refusals = [ThreadError.new("can't create Thread")] * 2
    new = Ractor.method(:new)
    Ractor.singleton_class.prepend(Module.new do
      define_method(:new) { |*all, **name, &body| refusals.any? ? raise(refusals.pop) : new.call(*all, **name, &body) }
    end)
    gate.count_down
    expect([last.value(timeout: Waiting::PATIENCE), refusals]).to eq([:ran, []])
  end

  scenario "has its worker replaced after the shutdown too" do
    executor = Holdfast::Executor.new(1)
    gate = occupy(executor)
    last = [executor.submit { Thread.exit }, executor.submit { :ran }].last
    executor.shutdown && gate.count_down
    expect([executor.wait_for_termination, last.value(timeout: 0)]).to eq([true, :ran])
  end

  describe "by a common mistake with Ractors" do
    def helper = 1
    def format(*) = "our own"

    scenario "is told to pass a captured local as an argument" do
      rows = []
      expect { Holdfast.submit { rows } }.to raise_error(Ractor::IsolationError, /`submit\(rows\) { \|rows\| ... }`/)
      expect { Holdfast.map([1]) { rows } }.to raise_error(Ractor::IsolationError, /make_shareable\(rows, copy: true/)
      total = 0
      expect { Holdfast.each([1]) { |number| total += number } }.to raise_error(/can't assign to total: return/)
    end

    it "is told to pass an instance variable as an argument" do
      expect { Holdfast.submit { @url } }.to raise_error(Ractor::IsolationError, /`submit\(@url\) { \|url\| ... }`/)
    end

    it "is told which method of its self it would lose, even one that Kernel has too" do
      expect { Holdfast.submit { [1].map { helper } } }.to raise_error(Ractor::IsolationError, /MyModule\.helper/)
      expect { Holdfast.map([1]) { format("%d", 1) } }.to raise_error(Ractor::IsolationError, /calls format/)
    end

    it "may call top-level methods from Ruby 4.0, and is shown the form with a callable before" do
      output = ruby!("-rholdfast", "-e", "def twice(n) = n * 2", "-e",
                     "p((Holdfast.submit(2) { |n| Integer(twice(n)) }.value rescue $!))")
      expect(output).to RUBY_VERSION >= "4" ? eq("4\n") : include("IsolationError", "`submit(MyJob, argument)`")
    end

    scenario "is pointed to Holdfast.main.run for a global, a constant or a class's variable" do
      FailingJobs.instance_variable_set(:@list, [])
      jobs = [proc { $PROGRAM_NAME }, proc { FailingJobs::LIST }, proc { FailingJobs.instance_variable_get(:@list) }]
      jobs.each do |job|
        nested = Holdfast.submit(Ractor.make_shareable(job)) { |inner| Holdfast.submit(&inner).value }
        expect(reason_of(nested).message.scan(/non-main Ractor|Holdfast\.main\.run/i).size).to eq(2)
        expect(nested.reason.backtrace.join).to include(__FILE__)
      end
    end
  end
end
