# frozen_string_literal: true

RSpec.describe Holdfast::Monitor::Condition do
  let!(:monitor) { Holdfast::Monitor.new }
  let!(:condition) { monitor.new_cond }

  def waiter(&block)
    before = condition.num_waiting
    block ||= proc { condition.wait }
    background { monitor.synchronize(&block) }.tap do
      wait_until { monitor.synchronize { condition.num_waiting > before } }
    end
  end

  # Starts a thread that has used the monitor, and that runs the block when it is killed.
  def once_killed
    asleep do
      monitor.synchronize { nil }
      sleep
    ensure
      yield
    end
  end

  it_behaves_like "a shareable container", Holdfast::Monitor.new

  it "needs a Monitor, and needs it held" do
    expect { described_class.new(Holdfast::Counter.new) }.to raise_error(TypeError)
    %i[wait signal broadcast].each { |name| expect { condition.public_send(name) }.to raise_error(ThreadError) }
  end

  it "doesn't signal a fiber that the main thread left waiting when the process began to exit" do
    in_child(orderly_exit: true) do
      Fiber.set_scheduler(Scheduler.new.tap { |scheduler| scheduler.define_singleton_method(:close) { nil } })
      Fiber.schedule { monitor.synchronize { condition.wait } }
      waiting = false
      once_killed { exit!(monitor.synchronize { (waiting = true) && condition.wait(Waiting::PATIENCE) }) }
      once_killed { wait_until { monitor.synchronize { waiting && condition.signal } } }
    end
  end

  it "can be made while a subclass of Monitor is initialized" do
    buffer = Class.new(Holdfast::Monitor) do
      attr_reader :conditions

      def initialize
        super
        @conditions = [new_cond, new_cond].freeze
      end
    end.new
    expect(buffer.synchronize { buffer.conditions.map { |each| each.wait(0) } }).to eq([false, false])
  end

  it "wakes one at a signal, the longest waiting, and all at a broadcast" do
    first, *rest = Array.new(3) { waiter }
    expect([monitor.synchronize { condition.signal }, first.value, condition.inspect])
      .to eq([condition, true, "#<Holdfast::Monitor::Condition waiting=2>"])
    monitor.synchronize { condition.broadcast }
    expect(rest.map(&:value)).to eq([true, true])
  end

  it "doesn't keep a signal for a later waiter" do
    expect(monitor.synchronize { condition.signal.wait(0.001) }).to be(false)
  end

  it "leaves the monitor at any depth, and comes back to the same" do
    thread = waiter { [monitor.synchronize { condition.wait }, monitor.mon_owned?] }
    monitor.synchronize { condition.signal }
    expect([thread.value, monitor.mon_locked?]).to eq([[true, true], false])
  end

  it "waits while a block is true" do
    left = 2
    thread = waiter { condition.wait_while { left.positive? } || left }
    2.times { monitor.synchronize { condition.signal && (left -= 1) } }
    expect(thread.value).to eq(0)
  end

  it "keeps the monitor when given a wrong timeout" do
    monitor.synchronize do
      expect { condition.wait("1") }.to raise_error(TypeError)
      expect(monitor).to be_mon_owned
    end
  end

  { kill: [], raise: [IOError] }.each do |interrupt, arguments|
    it "holds the monitor again before a #{interrupt} goes on, however often that comes" do
      owned = nil
      thread = waiter do
        condition.wait
      ensure
        owned = monitor.mon_owned?
      end
      monitor.synchronize do
        30.times do
          thread.public_send(interrupt, *arguments)
          Thread.pass
          wait_until { monitor.num_waiting == 1 }
        end
      end
      wait_until { !thread.alive? }
      expect([owned, thread.status]).to eq([true, interrupt == :kill ? false : nil])
    end

    it "passes a signal on when its waiter gets a #{interrupt} on the way back in" do
      first, second = Array.new(2) { waiter }
      monitor.synchronize do
        condition.signal
        wait_until { monitor.num_waiting == 1 }
        first.public_send(interrupt, *arguments)
      end
      expect(second.value).to be(true)
    end
  end

  it "holds the monitor again before a Fiber#raise on the way back in goes on" do
    owned = nil
    Scheduler.run do
      fiber = Fiber.schedule do
        monitor.enter
        condition.wait
      rescue IOError
        owned = monitor.mon_owned?
      end
      Fiber.schedule do
        monitor.synchronize { condition.signal && wait_until { monitor.num_waiting == 1 } && fiber.raise(IOError) }
      end
    end
    expect(owned).to be(true)
  end

  it "lets the process exit while the main thread holds the monitor" do
    in_child(orderly_exit: true) { waiter && monitor.enter }
  end

  it "lets the process exit while a Ractor has long been on its way back in" do
    in_child(orderly_exit: true) do
      Ractor.new(monitor, condition) { |monitor, condition| monitor.synchronize { condition.wait } }
      wait_until { condition.num_waiting == 1 }
      monitor.enter
      condition.signal
      wait_until { monitor.num_waiting == 1 }
      sleep 0.2 # past the time after which a wait moves to a descriptor
    end
  end

  it_in_child "outlives its monitor's object" do
    conditions = []
    off_stack { 200.times { conditions << Holdfast::Monitor.new.new_cond } }
    collect
    compact
    conditions.each { |orphan| expect { orphan.signal }.to raise_error(ThreadError, /not owner/) }
  end
end
