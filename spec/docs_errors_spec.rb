# frozen_string_literal: true

RSpec.describe "docs/errors.md" do
  setup = <<~RUBY
    require "timeout"
    require "ripper"
    Thread.report_on_exception = false
    LIST = [1]
    $count = 1
    QUEUE = Holdfast::Queue.new
    MAP = Holdfast::Map[tags: []]
    class App
      @@all = []
      @list = []
      def self.all = @@all
      def self.list = @list
      def self.memo = @memo ||= 1
      define_method(:made) { 1 }
      def reads = Holdfast.submit { @url }
      def calls = Holdfast.submit { made }
    end
    def join(ractor) = ractor.respond_to?(:value) ? ractor.value : ractor.take
  RUBY

  # Each runs in a module, where every Ruby can share a block.
  programs = {
    "can not access non-shareable objects in constant" => "Holdfast.submit { LIST }.value",
    "can not access global variable" => "Holdfast.submit { $count }.value",
    "class variable … from non-main Ractors" => "Holdfast.submit { App.all }.value",
    "can not get unshareable values from instance variables of classes/modules" => "Holdfast.submit { App.list }.value",
    "can not set instance variables of classes/modules" => "Holdfast.submit { App.memo }.value",
    "defined with an un-shareable Proc in a different Ractor" => "Holdfast.submit { App.new.made }.value",
    "ractor unsafe method called from not main ractor" => "Holdfast.submit { Ripper.new('1') }.value",
    "can not isolate a Proc because it accesses outer variables" => "queue = QUEUE; Ractor.new { queue }",
    "allocator undefined for Proc" => "Ractor.new(Object.new.instance_exec { proc {} }) {}",
    "can not copy Proc object" => "Ractor.new(Object.new.instance_exec { proc {} }) {}",
    "thrown by remote Ractor" => "join(Ractor.new { Thread.current.report_on_exception = false; raise })",
    "undefined method 'take'" => "Ractor.new {}.take",
    "Timeout::TIMEOUT_THREAD_MUTEX" => "Holdfast.submit { Timeout.timeout(1) {} }.value",
    "RUBYGEMS_ACTIVATION_MONITOR" => "require 'rubygems'; Holdfast.submit { require 'set' }.value",
    "can refer unshareable object … from variable" => "rows = []; Holdfast.submit { rows }",
    "may be reassigned" => "size = 1; size += 1; Holdfast.submit { size }",
    "a block can't assign to" => "sum = 0; Holdfast.each([1]) { sum += 1 }",
    "can't share a block that uses @" => "App.new.reads",
    "can't share a block that calls" => "App.new.calls",
    "can't share a block whose self is an unshareable" => "Object.new.instance_exec { Holdfast.submit {} }",
    "can't share a Proc made from a Method, a Symbol" => "Holdfast.map(['a'], &:size)",
    "can't copy … send a Symbol or a shareable object" => "QUEUE << [Mutex.new]",
    "can't copy … push it with move: true" => "QUEUE << IO.pipe",
    "can't copy … each Ractor has its own $stdin" => "QUEUE << [$stderr]",
    "can't copy … it has singleton methods" => "QUEUE << Object.new.tap { |object| def object.run = nil }",
    "can't copy … it is shareable as it is" => "QUEUE.dup",
    "can't store … even when frozen" => "MAP[:dice] = Random.new",
    "can't use this unshareable … as a key" => "MAP[Object.new] = 1",
    "can't modify frozen" => "MAP[:tags] << 1",
    "can't be shared: … holds an unshareable" => "Class.new(QUEUE.class) { def initialize = (super; @a = []) }.new",
    "warning: … stores a copy" => "(MAP[:new] ||= []) << 1",
    "warning: … went into the Hash argument" => "Holdfast::PriorityQueue.new.push(id: 1, delay: 60)",
    "queue closed" => "Holdfast::Queue.new.close << 1",
    "is shut down, and takes no more jobs" => "Holdfast::Executor.new.tap(&:shutdown).submit {}",
    "timed out: the future is still pending" => "Holdfast::Future.new.value(timeout: 0)",
    "timed out: all of this Ractor's objects are in use" =>
      "pool = Holdfast::Pool.new(per_ractor: 1, timeout: 0) { 1 }; pool.with { Thread.new { pool.checkout }.join }",
    "deadlock; a key can't be written inside the block" => "MAP.compute(1) { MAP[1] = 1 }",
    "the job's thread was ended before the job was done" => "Holdfast.submit { Thread.exit }.value"
  }

  running, installing = Manual.read("docs/errors.md").split("## Installing")
  rows = running.scan(/^\| `(.*?)`(?: \((before )?Ruby (.*?)\))? \|/)

  it "has a program here for each message" do
    expect(rows.map(&:first)).to eq(programs.keys)
  end

  rows.each do |message, before, series|
    next unless before ? series > RUBY_VERSION : RUBY_VERSION.start_with?(series.to_s)

    it "quotes #{message}" do
      program = "#{setup}module Job\n#{programs.fetch(message)}\nrescue StandardError => e\nputs e.message\nend"
      parts = message.split("…").map { |part| Regexp.escape(part.strip) }
      expect(ruby!("-rholdfast", "-e", program)).to match(/#{parts.join(".*")}/)
    end
  end

  it "quotes the build and the loader, whose messages spec/install causes" do
    source = %w[ext/holdfast/toolchain.rb ext/holdfast/extconf.rb ext/holdfast/src/lib.rs lib/holdfast/extension.rb]
    messages = installing.scan(/^\| (`.*?`) \|/).join.scan(/`(.*?)`/).flatten
    expect(source.map { |path| Manual.read(path) }.join).to include(*messages)
  end
end
