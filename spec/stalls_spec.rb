# frozen_string_literal: true

RSpec.describe "finding a stall" do
  def held(container, call, *arguments)
    container.tap { asleep { container.public_send(call, *arguments) { sleep } } }
  end

  # The class, how to make one on which the call waits, the call, and the figures then.
  [
    ["Queue", -> { Holdfast::Queue.new }, [:pop], "size=0"],
    ["SizedQueue", -> { Holdfast::SizedQueue.new(1) << 1 }, [:push, 2], "size=1 max=1"],
    ["PriorityQueue", -> { Holdfast::PriorityQueue.new.push(1, delay: 600) }, [:pop], "size=1"],
    ["Map", -> { held(Holdfast::Map.new, :compute, :key) }, %i[delete key], "size=0"],
    ["Cache", -> { held(Holdfast::Cache.new(9), :compute, :key) }, %i[delete key], "size=0 max_size=9"],
    ["Atom", -> { Holdfast::Atom.new(nil) }, [:wait_until], "value=nil"],
    ["Latch", -> { Holdfast::Latch.new(2) }, [:wait], "count=2"],
    ["Semaphore", -> { Holdfast::Semaphore.new(0) }, [:acquire], "available=0"],
    ["Monitor", -> { held(Holdfast::Monitor.new, :synchronize) }, [:enter], "locked"],
    ["Pool", -> { held(nil.instance_exec { Holdfast::Pool.new(per_ractor: 1, timeout: nil) { [] } }, :with) },
     [:checkout], "per_ractor=1 available=0"]
  ].each do |name, make, call, figures|
    it "takes a look at a #{name}, or at its waiter's backtrace" do
      container = instance_exec(&make)
      waiter = asleep { call == [:wait_until] ? container.wait_until(&:itself) : container.public_send(*call) }
      wait_until { container.stats[:waiting] == 1 }
      expect(container.inspect).to eq("#<Holdfast::#{name} #{figures} waiting=1>")
      expect(waiter.backtrace_locations.first.base_label).to eq(call.first.to_s)
    end
  end

  it "has every figure in stats, set or not" do
    expect(Holdfast::Queue.new([1]).stats).to eq(size: 1, max: nil, waiting: 0, closed: false)
    expect(Holdfast::Counter.new(3).stats).to eq(value: 3)
  end
end
