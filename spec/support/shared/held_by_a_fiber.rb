# frozen_string_literal: true

# What must hold for all that a Fiber can hold. `lock` is a module, so that other Ractors can use it:
#
#   build                      one that has room for a single holder
#   take(it, timeout: nil)     takes it, and raises Holdfast::TimeoutError when the time is up
#   give(it)                   undoes that
#   hold(it) { }               takes it for the block
RSpec.shared_examples "something that a Fiber holds" do |lock|
  let!(:held) { lock.build }

  define_method(:taken_at_once?) do
    lock.take(held, timeout: 0)
    lock.give(held).nil?
  rescue Holdfast::TimeoutError
    false
  end

  def free? = Thread.new { taken_at_once? }.value

  define_method(:waiter) do
    before = held.num_waiting
    background { lock.hold(held) { :served } }.tap { wait_until { held.num_waiting > before } }
  end

  define_method(:holder) do |&rest|
    taken = false
    background { lock.take(held).then { taken = true } && rest.call }.tap { wait_until { taken } }
  end

  {
    "raises" => ->(_) { raise IOError },
    "throws" => ->(_) { throw :out },
    "times out" => ->(_) { sleep },
    "is left by return" => ->(leave) { leave.call }
  }.each do |how, body|
    it "is free after a block that #{how}" do
      attempt = lambda do
        leave = proc { return }
        catch(:out) { Timeout.timeout(0.05) { lock.hold(held) { body.call(leave) } } }
      rescue IOError, Timeout::Error
        nil
      end
      attempt.call
      expect(free?).to be(true)
    end
  end

  it "is held until it has been given back as often as it was taken" do
    lock.take(held)
    lock.hold(held) { lock.take(held) }
    expect(Array.new(2) { lock.give(held) || free? }).to eq([false, true])
  end

  it "is not held by the other fibers of the holder's thread" do
    lock.take(held)
    expect { Fiber.new { lock.take(held, timeout: 0) }.resume }.to raise_error(Holdfast::TimeoutError)
  end

  {
    "returns" => ->(_, gate) { gate << :go },
    "raises" => ->(thread, _) { thread.raise(IOError) },
    "is killed" => ->(thread, _) { thread.kill }
  }.each do |how, finish|
    it "goes to those who wait when the holder's thread #{how}" do
      gate = Thread::Queue.new
      thread = holder { gate.pop }
      waiters = [waiter, waiter]
      finish.call(thread, gate)
      expect(waiters.map(&:value)).to eq(%i[served served])
    end
  end

  it "is free as soon as the holder's thread has been joined" do
    200.times do
      Thread.new { lock.take(held) }.join
      lock.take(held, timeout: 0)
      lock.give(held)
    end
    expect(free?).to be(true)
  end

  it "goes from one waiter to the next when each dies with it" do
    lock.take(held)
    threads = Array.new(4) { background { lock.take(held).then { :served } } }
    wait_until { held.num_waiting == 4 }
    lock.give(held)
    expect(threads.map(&:value)).to all(eq(:served))
  end

  it "goes to the waiter for each of the many that a thread dies with" do
    all = Array.new(30) { lock.build }
    thread = asleep { all.each { |each| lock.take(each) } && sleep }
    waiters = all.map { |each| asleep { lock.hold(each) { :served } } }
    thread.kill
    expect(waiters.map(&:value)).to all(eq(:served))
  end

  it "lets its waiters sleep while threads that once waited for another end" do
    lock.take(held)
    sleeps = 0
    sleeper = background do
      Scheduler.run do |scheduler|
        scheduler.define_singleton_method(:io_wait) { |*arguments| (sleeps += 1) && super(*arguments) }
        Fiber.schedule { lock.hold(held) { nil } }
      end
    end
    other = lock.build
    seconds = seconds_taken { 60.times { lock.hold(other) { asleep { lock.hold(other) { nil } } }.join } }
    lock.give(held)
    sleeper.join
    # Older Rubies have a waiter look for itself, ten times a second at most.
    expect(sleeps).to be < 5 + (10 * seconds)
  end

  it_in_child "goes to a thread that outlasts its Ractor's main thread, which held it" do
    served = Holdfast::Latch.new
    Ractor.new(lock, held, served) do |lock, held, served|
      lock.take(held)
      Thread.handle_interrupt(Object => :never) { Thread.new { lock.hold(held) { served.count_down } } }
      sleep 0.001 until held.num_waiting == 1
      sleep 0.05 # past the time after which a wait moves to a descriptor
    end
    expect(served.wait(Waiting::PATIENCE)).to be(true)
  end

  it "is free when the thread of a suspended holder ends, though that fiber is kept" do
    fiber = Thread.new { Fiber.new { lock.hold(held) { Fiber.yield } }.tap(&:resume) }.value
    expect([free?, fiber.class]).to eq([true, Fiber])
  end

  it_in_child "goes to a waiter when an abandoned holder is collected, and no sooner" do
    fibers = []
    off_stack { fibers << Fiber.new { lock.hold(held) { Fiber.yield } }.tap(&:resume) }
    thread = waiter
    # Marking leaves the fiber's address on the stack that it runs on, so that must be one that ends.
    Thread.new { collect && compact }.join
    expect(free?).to be(false)
    fibers.clear
    wait_until { collect && !thread.alive? }
    expect(thread.value).to eq(:served)
  end

  it_in_child "never takes a new fiber for a collected one" do
    100.times do
      own = lock.build
      off_stack { lock.take(own) }
      GC.start(full_mark: false, immediate_sweep: false)
      50.times { expect { Fiber.new { lock.give(own) }.resume }.to raise_error(/not owner|no object/) }
    end
  end

  it_in_child "keeps its holder when fiber-local variables are cleared or copied" do
    lock.take(held)
    locals = Thread.current.keys.to_h { |key| [key, Thread.current[key]] }
    imitate = proc do
      locals.each { |key, value| Thread.current[key] = value }
      expect { lock.take(held, timeout: 0) }.to raise_error(Holdfast::TimeoutError)
    end
    Thread.new(&imitate).join
    Fiber.new(&imitate).resume
    locals.each_key { |key| Thread.current[key] = nil if key.start_with?("__holdfast") }
    locals.clear
    collect
    expect([free?, lock.give(held), free?]).to eq([false, nil, true])
  end

  it "can be held by a frozen fiber or thread" do
    seen = [-> { Fiber.current }, -> { Thread.current }].map do |frozen|
      Thread.new { frozen.call.freeze && lock.hold(held) { lock.hold(held) { free? } } }.value
    end
    expect(seen).to eq([false, false])
  end

  it "is free in a forked child if another thread held it" do
    holder { sleep }
    in_child { expect(free?).to be(true) }
    expect(free?).to be(false)
  end

  {
    "the main thread" => -> { lock.take(held) },
    "another thread" => -> { @holder = holder { sleep } }
  }.each do |who, take|
    it "lets the process exit when #{who} holds it and an ensure clause needs it" do
      in_child(orderly_exit: true) do
        instance_exec(&take)
        asleep do
          sleep
        ensure
          lock.take(held)
        end
      end
    end
  end

  it "is free, with no wait, for an ensure clause that runs after the main thread has ended with it" do
    in_child(orderly_exit: true) do
      lock.take(held)
      asleep do
        lock.hold(lock.build) { sleep }
      ensure
        exit!(taken_at_once?)
      end
    end
  end

  it "is still a frozen fiber's once the process is exiting" do
    in_child(orderly_exit: true) do
      asleep do
        Fiber.current.freeze && lock.take(held).then { sleep }
      ensure
        exit!(taken_at_once?)
      end
    end
  end

  it "is held by a signal handler that runs after the main thread has ended" do
    in_child(orderly_exit: true) do
      lock.hold(held) { nil }
      inside = false
      trap(:USR1) { lock.hold(held) { (inside = true) && sleep } }
      asleep do
        sleep
      ensure
        Process.kill(:USR1, Process.pid)
        wait_until { inside }
        exit!(!taken_at_once?)
      end
    end
  end

  it "lets the process exit when the main thread holds it and a waiter masks interrupts" do
    in_child(orderly_exit: true) do
      lock.take(held)
      asleep { Thread.handle_interrupt(Object => :never) { lock.take(held) } }
    end
  end

  it "lets the process exit when the main thread holds it and a fiber waits on a thread that masks interrupts" do
    in_child(orderly_exit: true) do
      lock.take(held)
      Thread.handle_interrupt(Object => :never) { Thread.new { Scheduler.run { Fiber.schedule { lock.take(held) } } } }
      wait_until { held.num_waiting == 1 && (Thread.list - [Thread.current]).all?(&:stop?) }
    end
  end

  { kill: [], raise: [IOError] }.each do |interrupt, arguments|
    it "goes to the second waiter when the first gets a #{interrupt} just after it was woken" do
      lock.take(held)
      first = waiter
      second = waiter
      wake_and_hold_gvl { lock.give(held) }
      first.public_send(interrupt, *arguments)
      expect(second.value).to eq(:served)
    end
  end

  it "reaches a waiter though another fiber takes it again at once, over and over" do
    turns = 0
    served = false
    Scheduler.run do
      Fiber.schedule { lock.hold(held) { sleep 0.002 } until served || (turns += 1) > 2000 }
      Fiber.schedule { lock.hold(held) { served = true } }
    end
    expect(turns).to be < 2000
  end
end
