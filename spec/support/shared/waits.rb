# frozen_string_literal: true

# What every call that can wait must do. `call` is a module, so that other Ractors can use it:
#
#   build                        a container on which the call has to wait
#   wait(container, **timeout)   makes the call
#   release(container)           lets one call finish, and doesn't wait itself
#   result(container)            what a released call returns
#   timed_out                    what a call returns when its time is up
#   waiters(container)           how many calls are waiting
RSpec.shared_examples "a call that waits" do |call|
  let!(:container) { call.build }
  let(:result) { call.result(container) }

  define_method(:await_waiters) { |count = 1| wait_until { call.waiters(container) == count } }

  define_method(:waiter) do |**timeout|
    before = call.waiters(container)
    asleep { call.wait(container, **timeout) }.tap { await_waiters(before + 1) }
  end

  # No waiter is left over, and one release serves one later call: no more, no fewer.
  define_method(:expect_nothing_lost) do
    expect(call.waiters(container)).to eq(0)
    expect(call.wait(container, timeout: 0)).to eq(call.timed_out)
    call.release(container)
    expect(call.wait(container, timeout: 0)).to eq(result)
  end

  it "waits until another thread releases it" do
    thread = waiter
    call.release(container)
    expect(thread.value).to eq(result)
    expect_nothing_lost
  end

  it_in_child "waits until another Ractor releases it" do
    thread = waiter
    in_ractor(call, container) { |call, container| call.release(container) && nil }
    expect(thread.value).to eq(result)
  end

  it_in_child "waits in another Ractor, and lets the GC run meanwhile" do
    ractor = Ractor.new(call, container) { |call, container| call.wait(container) == call.result(container) }
    await_waiters
    GC.start
    call.release(container)
    expect(value_of(ractor)).to be(true)
  end

  it "serves each of several waiters" do
    threads = Array.new(4) { waiter }
    3.downto(0) do |left|
      call.release(container)
      wait_until { threads.count(&:alive?) == left }
    end
    expect(threads.map(&:value)).to all(eq(result))
  end

  it_in_child "uses no CPU while it waits" do
    waiter
    expect(cpu_seconds_taken { call.wait(container, timeout: 0.2) }).to be < 0.04
  end

  it "lets the process exit while threads and Ractors wait" do
    in_child(orderly_exit: true) do
      2.times { Ractor.new(call, container) { |call, container| call.wait(container) } }
      Thread.new { call.wait(container) }
      await_waiters(3)
    end
  end

  it_behaves_like "a wait with a timeout", call
  it_behaves_like "a wait that can be interrupted", call
  it_behaves_like "a wait beside signals and fork", call
  it_behaves_like "a wait under a Fiber scheduler", call
end

RSpec.shared_examples "a wait with a timeout" do |call|
  [0.03, 3/100r].each do |timeout|
    it "gives up no sooner than #{timeout.inspect} seconds" do
      expect(seconds_taken { expect(call.wait(container, timeout:)).to eq(call.timed_out) }).to be >= 0.03
      expect_nothing_lost
    end
  end

  [0, 0.0, -1, -0.5, -Float::INFINITY, -(2**70)].each do |timeout|
    it "doesn't sleep for #{timeout}" do
      slept = false
      outcome = Scheduler.run do
        Fiber.schedule { call.wait(container, timeout:) }.then { |fiber| slept = fiber.alive? }
        call.wait(container, timeout:)
      end
      expect([outcome, slept]).to eq([call.timed_out, false])
    end
  end

  [nil, 600, Float::INFINITY, Float::NAN, 1e30, 2**62, 2**70].each do |timeout|
    it "waits to be released for #{timeout.inspect}" do
      thread = waiter(timeout:)
      call.release(container)
      expect(thread.value).to eq(result)
    end
  end

  ["1", false, true, :soon].each do |timeout|
    it "refuses #{timeout.inspect}, even when there is no need to wait" do
      expect { call.wait(container, timeout:) }.to raise_error(TypeError)
      call.release(container)
      expect { call.wait(container, timeout:) }.to raise_error(TypeError)
      expect(call.wait(container, timeout: 0)).to eq(result)
    end
  end

  it_in_child "gives up in other Ractors, each at its own time" do
    start = ->(timeout) { Ractor.new(call, container, timeout) { |call, it, timeout| call.wait(it, timeout:) } }
    start.call(600)
    await_waiters
    outcomes = nil
    expect(seconds_taken { outcomes = [0.05, 0.01].map(&start).map { |ractor| value_of(ractor) } }).to be >= 0.05
    expect(outcomes).to eq([call.timed_out] * 2)
  end

  it "keeps its first deadline when woken early again and again" do
    outcome = nil
    thread = background { seconds_taken { outcome = call.wait(container, timeout: 0.1) } }
    wait_until { !(thread.alive? && thread.wakeup) }
    expect(thread.value).to be >= 0.1
    expect(outcome).to eq(call.timed_out)
  end

  it "loses nothing when the release comes as the time runs out" do
    40.times do |round|
      thread = background { call.wait(container, timeout: 0.001) }
      sleep round * 0.00005
      call.release(container)
      expect([thread.value, call.wait(container, timeout: 0)]).to contain_exactly(result, call.timed_out)
    end
  end
end

RSpec.shared_examples "a wait that can be interrupted" do |call|
  it "ends on Thread#kill" do
    waiter.kill.join
    expect_nothing_lost
  end

  it "ends on Thread#raise, with or without a timeout" do
    [waiter, waiter(timeout: 600)].each do |thread|
      thread.raise(IOError, "stop")
      expect { thread.join }.to raise_error(IOError, "stop")
    end
    expect_nothing_lost
  end

  it "ends on Timeout" do
    expect { Timeout.timeout(0.02) { call.wait(container) } }.to raise_error(Timeout::Error)
    expect_nothing_lost
  end

  it "goes on waiting after Thread#wakeup" do
    thread = waiter.wakeup
    expect(thread.join(0.02)).to be_nil
    call.release(container)
    expect(thread.value).to eq(result)
  end

  it "ends on a kill that was deferred before it began" do
    masked = false
    thread = background do
      Thread.handle_interrupt(Object => :on_blocking) do
        masked = true
        Thread.pass until Thread.pending_interrupt?
        call.wait(container)
      end
    end
    wait_until { masked }
    thread.kill.join
    expect_nothing_lost
  end

  it_in_child "sleeps on through an interrupt that is masked" do
    outcome = nil
    thread = asleep { Thread.handle_interrupt(Object => :never) { outcome = call.wait(container) } }
    thread.raise(IOError)
    expect(cpu_seconds_taken { sleep 0.1 }).to be < 0.04
    call.release(container)
    expect { thread.join }.to raise_error(IOError)
    expect(outcome).to eq(result)
  end

  { kill: [], raise: [IOError] }.each do |interrupt, arguments|
    it "either returns or leaves its turn to another waiter, on a #{interrupt} just after it was woken" do
      outcomes = []
      threads = Array.new(2) do
        asleep do
          Thread.handle_interrupt(Object => :on_blocking) { outcomes << call.wait(container) }
        rescue IOError
          nil
        end
      end
      await_waiters(2)
      wake_and_hold_gvl { call.release(container) }
      threads.first.public_send(interrupt, *arguments)
      wait_until { outcomes.any? && !threads.first.alive? }
      stop_threads
      expect(outcomes).to eq([result])
      expect_nothing_lost
    end
  end
end

RSpec.shared_examples "a wait beside signals and fork" do |call|
  define_method(:signal_the_waiter) do |signal|
    background do
      await_waiters
      Process.kill(signal, Process.pid)
    end
  end

  it_in_child "ends on Ctrl-C" do
    trap("INT", "DEFAULT")
    signal_the_waiter("INT")
    expect { call.wait(container) }.to raise_error(Interrupt)
    expect_nothing_lost
  end

  it_in_child "ends on Ctrl-C when it is the only thread" do
    trap("INT", "DEFAULT")
    parent = Process.pid
    expect do
      fork do
        wait_until { process_asleep?(parent) }
        Process.kill("INT", parent)
        exit!
      end
      call.wait(container)
    end.to raise_error(Interrupt)
  end

  it_in_child "is released by a signal handler on its own thread" do
    trap("USR1") { call.release(container) }
    signal_the_waiter("USR1")
    expect(call.wait(container)).to eq(result)
    expect_nothing_lost
  end

  it_in_child "waits inside a signal handler" do
    outcome = nil
    trap("USR1") { outcome = [call.wait(container)] }
    background { await_waiters && call.release(container) }
    Process.kill("USR1", Process.pid)
    expect(wait_until { outcome }).to eq([result])
  end

  it "has no waiters in a forked child, where it works" do
    threads = Array.new(2) { waiter }
    in_child do
      GC.start
      expect_nothing_lost
      thread = waiter
      call.release(container)
      expect(thread.value).to eq(result)
    end
    expect(threads).to all(be_alive)
  end

  it_in_child "has no waiters after Process.daemon" do
    reader, writer = IO.pipe
    fork do
      waiter
      Process.daemon(true, true)
      Timeout.timeout(Waiting::PATIENCE) { expect_nothing_lost }
      writer.syswrite("works")
    ensure
      exit!
    end
    writer.close
    expect(reader.read).to eq("works")
  end

  it_in_child "goes on waiting in both processes when a signal handler forks" do
    child = :none
    trap("USR1") do
      child = fork
      Thread.new { call.release(container) }
    end
    signal_the_waiter("USR1")
    outcome = call.wait(container)
    exit!(outcome == result && call.waiters(container).zero?) unless child
    expect([outcome, Process.wait2(child).last.success?]).to eq([result, true])
  end
end
