# frozen_string_literal: true

RSpec.describe "callcc" do
  # `mark` captures a continuation, and `again` says how calling that ends.
  helpers = <<~RUBY
    def mark = Kernel.callcc { |it| $marked = it; "\#{it.class}" }

    def again
      abort "entered twice" if ($calls = ($calls || 0) + 1) > 1
      GC.start
      $marked.call
    rescue Holdfast::Error => e
      print e.message
    end

    class Hooked
      def initialize(dump: nil, load: nil) = (@dump, @load = dump, load)
      def marshal_dump = (@dump && send(@dump); @load)
      def marshal_load(load) = load && send(load)
    end
    queue = Holdfast::Queue.new
    long = Array.new(500) { +"text" * 10 }
  RUBY

  define_method(:outcome) do |script, order = %w[-rholdfast -rcontinuation]|
    ruby!("-W0", *order, "-e", helpers + script)
  end

  {
    "marshal_load" => "queue.push([long, Hooked.new(load: :mark), long]).pop",
    "marshal_dump" => "queue.push([long, Hooked.new(dump: :mark), long])",
    "a hook, from the next hook of the same item" =>
      "queue.push([Hooked.new(load: :mark), long, Hooked.new(load: :again)]).pop; exit",
    "a key's hash" => "Holdfast::Map.new[Class.new { def hash = mark.hash }.new.freeze] = 1",
    "the block of compute" => "Holdfast::Map.new.compute(long) { mark }",
    "the block of synchronize" => "Holdfast::Monitor.new.synchronize { [1].each { mark } }",
    "the block of Pool#with" => "Class.new { def self.pool = Holdfast::Pool.new { 1 } }.pool.with { mark }",
    "a block that raised" => "Holdfast::Monitor.new.synchronize { mark; raise } rescue nil",
    "a block in a fiber" => "Fiber.new { Holdfast::Atom.new(1).update { mark }; again }.resume; exit",
    "a block inside a trace" =>
      "TracePoint.new(:c_call) { Holdfast::Monitor.new.synchronize { mark }; again; exit }.enable { rand }"
  }.each do |place, script|
    it "raises when it would re-enter #{place}" do
      expect(outcome("#{script}\nagain")).to include("can't call a continuation")
    end
  end

  it "does so if it was loaded before Holdfast, and through the private callcc and []" do
    script = "Holdfast::Map.new.compute(1) { callcc { |it| $marked = it.method(:[]) } && 1 }; again"
    expect(outcome(script, %w[-rcontinuation -rholdfast])).to include("can't call a continuation")
  end

  it "still loops inside one block, and outside any" do
    script = <<~RUBY
      def count = (n = 0; back = callcc { |it| it }; Holdfast::Monitor.new.synchronize { n += 1 }; back.call(back) if n < 3; n)
      print count, Holdfast::Map.new.compute(1) { count }, [1].map { count }
    RUBY
    expect(outcome(script)).to eq("33[3]")
  end

  it "still leaves a block" do
    expect(outcome("print callcc { |out| Holdfast::Atom.new(1).update { out.call(7) } }")).to eq("7")
  end
end
