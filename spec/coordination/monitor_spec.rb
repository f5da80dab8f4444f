# frozen_string_literal: true

require "monitor"

RSpec.describe Holdfast::Monitor do
  let!(:monitor) { described_class.new }

  it_behaves_like "a shareable container"

  it "is seen to be unlocked by an ensure clause that runs after the main thread has ended in it" do
    in_child(orderly_exit: true) do
      monitor.enter
      asleep do
        sleep
      ensure
        exit!(!monitor.mon_locked?)
      end
    end
  end

  it_behaves_like "something that a Fiber holds", (Module.new do
    def self.build = Holdfast::Monitor.new
    def self.take(monitor, **timeout) = monitor.enter(**timeout)
    def self.give(monitor) = monitor.exit
    def self.hold(monitor, &) = monitor.synchronize(&)
  end)

  it "has the methods of ::Monitor" do
    expect(described_class.public_instance_methods).to include(*Monitor.instance_methods(false) - [:wait_for_cond])
  end

  it "answers as ::Monitor does to any calls from three fibers" do
    random = Random.new(4)
    calls = Array.new(3000) do
      [random.rand(3), %i[try_enter exit exit mon_locked? mon_owned? mon_check_owner].sample(random:)]
    end
    ours, theirs = [monitor, Monitor.new].map do |lock|
      Thread.new do
        fibers = Array.new(3) { Fiber.new { |name| loop { name = Fiber.yield(answer(lock, name)) } } }
        calls.map { |index, name| fibers[index].resume(name) }
      end.value
    end
    expect(ours).to eq(theirs).and include(true, false, nil, ThreadError)
  end

  def answer(lock, name)
    lock.public_send(name)
  rescue ThreadError => e
    e.class
  end

  it "gives the block's result, and shows whether it is locked" do
    expect([monitor.synchronize { monitor.inspect }, monitor.inspect])
      .to eq(["#<Holdfast::Monitor locked>", "#<Holdfast::Monitor>"])
  end

  it "is left free by wrong calls" do
    expect { monitor.synchronize }.to raise_error(LocalJumpError)
    expect { monitor.enter(1) }.to raise_error(ArgumentError)
    expect { monitor.synchronize(time: 1) { nil } }.to raise_error(ArgumentError, "unknown keyword: :time")
    expect { monitor.synchronize { monitor.exit } }.to raise_error(ThreadError, "current fiber not owner")
    expect(monitor).not_to be_mon_locked
  end

  it "refuses to wait for ever for a fiber of the same thread" do
    monitor.enter
    expect { Fiber.new { monitor.enter }.resume }.to raise_error(ThreadError, /deadlock/)
  end

  it "stays with the fiber that forks" do
    monitor.synchronize do
      in_child { expect([monitor.mon_owned?, Thread.new { monitor.try_enter }.value]).to eq([true, false]) }
    end
  end

  {
    "returns" => nil, "raises" => :raise, "ends while another of its threads holds it" => :thread
  }.each do |how, ending|
    it_in_child "goes to a waiter when the holder's Ractor #{how}" do
      Ractor.new(monitor, ending) do |monitor, ending|
        Thread.current.report_on_exception = false
        ending == :thread ? Thread.new { monitor.enter || sleep } : monitor.enter
        sleep 0.001 until monitor.num_waiting == 1
        raise IOError if ending == :raise
      end
      wait_until { monitor.mon_locked? }
      expect(monitor.synchronize { :served }).to eq(:served)
    end
  end

  it_in_child "leaves the main Ractor's TracePoints on when another Ractor enters" do
    lines = 0
    TracePoint.new(:line) { lines += 1 }.enable do
      in_ractor(monitor) { |monitor| monitor.synchronize { nil } }
      lines = 0
      monitor.mon_locked?
    end
    expect(lines).to be_positive
  end

  it_in_child "keeps others out while a dying thread's exception is reported" do
    seen = []
    lock = monitor
    reporter = Object.new
    reporter.define_singleton_method(:write) { |*| lock.synchronize { seen << lock.mon_locked? } }
    $stderr = reporter
    thread = Thread.new { lock.synchronize { raise IOError } }
    wait_until { !thread.alive? }
    expect(seen.uniq).to eq([true])
  end
end
