# frozen_string_literal: true

# Gives executors jobs that end in every way, from two Ractors and from each other, while it cancels, times out,
# forks, collects and shuts down. Then it accounts for each job. The seed fixes the choices, but not the timing.
#
#   ruby -Ilib spec/stress/executor.rb [SEED] [ROUNDS]

require "holdfast"
require "timeout"
require_relative "../soak/vm"
require_relative "../support/ractors"

Warning[:experimental] = false

# One executor, and the record of what it was given.
class Round # rubocop:disable Metrics/ClassLength -- a job, its submitter and its audit read best together
  # Each kind of job, and the error that it ends with.
  KINDS = { plain: nil, copied: nil, slow: nil, garbage: nil, main: nil, nested: nil, mapping: nil, raise: KeyError,
            exit: SystemExit, throw: UncaughtThrowError, thread_exit: Holdfast::Error, bad_result: TypeError,
            bad_argument: IOError }.freeze

  # It can be submitted, but not rebuilt.
  class Brittle
    def marshal_dump = 1
    def marshal_load(_state) = raise(IOError)
  end

  def initialize(random)
    @executor = Holdfast::Executor.new(random.rand(1..3), max_queue: [nil, 1, 8].sample(random:))
    @ids = Holdfast::Counter.new
    @runs = Holdfast::Map.new
    @records = Holdfast::Queue.new
    Ractor.make_shareable(self)
  end

  def run(random)
    other = Ractor.new(self, random.rand(2**32)) { |round, seed| round.submit_many(Random.new(seed)) }
    submit_many(random) { disturb(random) }
    @executor.shutdown if random.rand(2).zero?
    Ractors.value_of(other)
    @executor.shutdown
    @executor.wait_for_termination(40) or abort "no termination: #{@executor.inspect}"
    audit
  end

  def submit_many(random)
    60.times do
      submit(random, 0)
      yield if block_given?
    end
  end

  def call(id, kind, seed, depth, _argument)
    @runs.increment(id)
    KINDS.fetch(kind) ? fail_by(kind) : work(kind, Random.new(seed), depth)
    kind == :bad_result ? Mutex.new : [id]
  end

  private

  def work(kind, random, depth)
    case kind
    when :slow then sleep random.rand(0.002)
    when :garbage then Array.new(3000) { "x" * 50 }
    when :main then Holdfast.main.run(depth) { |number| number + 1 }
    when :nested then nest(random, depth)
    when :mapping then map(random)
    end
  end

  def nest(random, depth) = Array.new(depth < 3 ? 3 : 0) { submit(random, depth + 1) }.compact.each(&:wait)

  def fail_by(kind)
    case kind
    when :raise then raise KeyError
    when :exit then exit
    when :throw then throw :nowhere
    when :thread_exit then Thread.exit
    end
  end

  def map(random, timeout: nil)
    count = random.rand(300)
    @executor.map(1..count, timeout:) { |number| number + 1 } == [*2..count + 1] or abort "a wrong map"
  rescue Holdfast::ShutdownError, Holdfast::TimeoutError
    nil
  end

  def submit(random, depth)
    id = @ids.increment
    kind = KINDS.keys.sample(random:)
    job = [self, id, kind, random.rand(2**32), depth, { copied: +"text", bad_argument: Brittle.new }[kind]]
    return record(id, kind, :posted) if KINDS[kind].nil? && random.rand(8).zero? && @executor.post(*job)

    future = @executor.submit(*job)
    meddle(future, random)
    record(id, kind, future)
    future
  rescue Holdfast::ShutdownError
    record(id, kind, :refused)
  end

  def record(*record) = (@records << record) && nil

  def meddle(future, random)
    case random.rand(10)
    when 0 then future.cancel
    when 1 then future.wait(random.rand(0.001))
    end
  end

  def disturb(random)
    case random.rand(40)
    when 0 then GC.start(full_mark: random.rand(2).zero?)
    when 1 then map(random, timeout: random.rand(0.002))
    when 2 then interrupt(random)
    when 3 then check_in_child unless Soak::VM.fatal_beside_ractors.include?(:forking) || RUBY_VERSION < "3.3"
    end
  end

  def interrupt(random)
    Timeout.timeout(0.0001 + random.rand(0.002)) { @executor.map(1..) { |number| number + 1 } }
  rescue Timeout::Error
    nil
  end

  def check_in_child
    child = fork do
      futures = @records.to_a.map(&:last).grep(Holdfast::Future)
      runs = @runs.to_h
      exit!(futures.all?(&:resolved?) && @executor.submit { 1 }.value(timeout: 30) == 1 && @runs.to_h == runs)
    end
    Process.wait2(child).last.success? or abort "a forked child failed"
  end

  def audit
    records = @records.to_a
    abort "#{@ids.value} jobs have #{records.size} records" unless records.size == @ids.value
    abort "jobs are left: #{@executor.inspect}" unless @executor.stats.values_at(:pending, :workers) == [0, 0]
    records.each do |id, kind, fate|
      runs = @runs.fetch(id, 0)
      abort "job #{id} (#{kind}) ran #{runs} times, and ended as #{fate.inspect}" unless right?(id, kind, fate, runs)
    end.size
  end

  def right?(id, kind, fate, runs)
    return runs == { posted: 1, refused: 0 }.fetch(fate) if fate.is_a?(Symbol)
    return runs <= 1 if fate.cancelled?
    return false unless runs == (kind == :bad_argument ? 0 : 1)

    KINDS[kind] ? fate.reason.instance_of?(KINDS[kind]) : fate.value(timeout: 0) == [id]
  end
end

random = Random.new(Integer(ARGV.fetch(0, 1)))
jobs = Array.new(Integer(ARGV.fetch(1, 6))) { Round.new(random).run(Random.new(random.rand(2**32))) }.sum
puts "#{jobs} jobs are accounted for"
