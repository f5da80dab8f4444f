# frozen_string_literal: true

require "monitor"

RSpec.describe "an exception that passes through a call" do
  # What a program can see of the error that `raiser` raises, inside the rescue of another.
  def observe(call, raiser)
    raised = []
    raise "secret"
  rescue RuntimeError
    begin
      TracePoint.new(:raise) { |event| raised << event.raised_exception.class }
                .enable(target_thread: Thread.current) { instance_exec(raiser, &call) }
    rescue StandardError => e
      { message: e.message, cause: e.cause&.message, raised:, line: e.backtrace.first }
    end
  end

  def self.keyed(&call)
    ->(block) { call.call(Holdfast::Map.new, Class.new { define_method(:hash, &block) }.new.freeze) }
  end

  def self.pool(&builder) = Holdfast::Pool.new(per_ractor: 1, &builder || nil.instance_exec { proc { [] } })

  hooked = lambda do |name, block|
    Class.new { %i[marshal_dump marshal_load].each { |it| define_method(it) { |*| block.call if it == name } } }.new
  end

  calls = {
    "Monitor#synchronize" => ->(block) { Holdfast::Monitor.new.synchronize(&block) },
    "Semaphore#acquire" => ->(block) { Holdfast::Semaphore.new(1).acquire(&block) },
    "Pool#with" => ->(block) { self.class.pool.with(&block) },
    "Pool#with, after a discard" => lambda { |block|
                                      (pool = self.class.pool).with do
                                        pool.discard_current_connection do
                                          1
                                        end.then(&block)
                                      end
                                    },
    "Pool#shutdown" => ->(block) { self.class.pool.tap { |pool| pool.with { 1 } }.shutdown(&block) },
    "Map#compute" => ->(block) { Holdfast::Map.new.compute(1, &block) },
    "Map#fetch" => ->(block) { Holdfast::Map.new.fetch(1, &block) },
    "Cache#fetch" => ->(block) { Holdfast::Cache.new(1).fetch(1, &block) },
    "Atom#update" => ->(block) { Holdfast::Atom.new.update(&block) },
    "Atom#wait_until" => ->(block) { Holdfast::Atom.new.wait_until(&block) },
    "Queue#pop's block" => ->(block) { Holdfast::Queue.new.pop(timeout: 0, &block) },
    "a key's hash" => keyed { |map, key| map[key] },
    "marshal_dump" => ->(block) { Holdfast::Queue.new << hooked.call(:marshal_dump, block) },
    "marshal_load, in pop" => ->(block) { Holdfast::Queue.new([hooked.call(:marshal_load, block)]).pop },
    "marshal_load, in pop_many" => lambda { |block|
                                     Holdfast::Queue.new([hooked.call(:marshal_load, block), 1]).pop_many(2)
                                   },
    "marshal_load, in select" => lambda { |block|
                                   Holdfast.select(Holdfast::Queue.new([hooked.call(:marshal_load, block)]))
                                 },
    "a subclass's initialize" => ->(block) { Class.new(Holdfast::Latch) { define_method(:initialize, &block) }.new }
  }
  own_backtrace = Class.new(StandardError) { def backtrace = ["elsewhere"] }
  raisers = [proc { raise "public", cause: nil }, proc { raise "public" }, proc { raise own_backtrace, cause: nil }]

  calls.each do |name, call|
    it "is left by #{name} as by ::Monitor" do
      expected = raisers.map { |raiser| observe(->(block) { Monitor.new.synchronize(&block) }, raiser) }
      expect(raisers.map { |raiser| observe(call, raiser) }).to eq(expected)
    end
  end

  {
    "Queue#pop" => -> { Holdfast::Queue.new.pop },
    "Condition#wait" => -> { Holdfast::Monitor.new.then { |lock| lock.synchronize { lock.new_cond.wait } } }
  }.each do |name, wait|
    it "is raised once when it interrupts #{name}" do
      count = 0
      waiter = background { TracePoint.new(:raise) { count += 1 }.enable(target_thread: Thread.current, &wait) }
      wait_until { waiter.stop? }
      waiter.raise("stop")
      expect { waiter.join }.to raise_error("stop")
      expect(count).to eq(1)
    end
  end

  it "is raised once when it interrupts a fiber's wait" do
    count = 0
    Scheduler.run do
      fiber = Fiber.schedule { expect { Holdfast::Queue.new.pop }.to raise_error("stop") }
      TracePoint.new(:raise) { count += 1 }.enable(target_thread: Thread.current) { fiber.raise("stop") }
    end
    expect(count).to eq(1)
  end

  it "is raised once by the future that was rejected with it" do
    future = Holdfast::Future.new.tap { |it| it.reject(IOError.new.tap { |error| error.set_backtrace("job") }) }
    expect(observe(->(_) { future.value }, nil)).to include(raised: [IOError], line: "job")
  end

  it "has a cause and a backtrace if it is Holdfast's own" do
    seen = observe(->(_) { Holdfast::Queue.new.close << 1 }, nil)
    expect(seen).to include(cause: "secret", raised: [ClosedQueueError], line: start_with(__FILE__))
  end
end
