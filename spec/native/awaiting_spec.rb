# frozen_string_literal: true

RSpec.describe "a native method that waits" do
  include NativeThreads

  def running(&) = background(&).tap { wait_until { Probe.alive == 1 } }

  def signal_once_running(signal) = background { wait_until { Probe.alive == 1 } && Process.kill(signal, Process.pid) }

  { "block_on" => -> { Probe.await_nothing(nil) },
    "block_on, for a future that keeps waking itself," => -> { Probe.await_wake_ups(2**60, false, nil) },
    "without_gvl" => -> { Probe.work(true) } }.each do |name, call|
    it "in #{name} ends on Thread#raise, Thread#kill and Timeout, having dropped its work" do
      thread = running(&call).tap { |it| it.raise(IOError) }
      expect { thread.join }.to raise_error(IOError)
      expect(Probe.alive).to eq(0)
      running(&call).kill.join
      expect { Timeout.timeout(0.01) { call.call } }.to raise_error(Timeout::Error)
      expect(Probe.alive).to eq(0)
    end

    it_in_child "in #{name} ends on Ctrl-C" do
      trap("INT", "DEFAULT")
      signal_once_running("INT")
      expect(&call).to raise_error(Interrupt)
      expect(Probe.alive).to eq(0)
    end

    it_in_child "in #{name} can't be left by a continuation" do
      $VERBOSE = nil
      require "continuation"
      callcc do |out|
        trap("USR1") { out.call }
        signal_once_running("USR1")
        expect(&call).to raise_error(Holdfast::Error, /continuation/)
        out.call
      end
      expect(Probe.alive).to eq(0)
    end

    it_in_child "in #{name} can't be rolled back by a continuation from within the wait" do
      $VERBOSE = nil
      require "continuation"
      trap("USR1") { callcc(&:call).then { raise "it was rolled back" } }
      signal_once_running("USR1")
      expect(&call).to raise_error(Holdfast::Error, /continuation/)
    end

    it "in #{name} lets the process exit" do
      in_child(orderly_exit: true) { running(&call) }
    end
  end

  describe "and whose fiber is abandoned" do
    def abandon_in_block_on(numbers)
      Scheduler.run do |scheduler|
        numbers.each { |number| Fiber.schedule { Probe.await_borrowing(number) } }
        scheduler.abandon_all
      end
    end

    # New fibers would get the stacks of those that have been freed.
    def expect_borrows_to_last(numbers)
      3.times { collect }
      abandon_in_block_on(100..139)
      expect(Probe.borrowed).to eq([*numbers, *100..139])
    end

    it_in_child "keeps the stack that its future borrows from" do
      abandon_in_block_on(1..10)
      expect_borrows_to_last(1..10)
    end

    { "asked for its value" => ->(ractor) { Ractors.value_of(ractor) }, "forgotten" => proc {} }.each do |fate, finish|
      it_in_child "keeps that stack when its Ractor has ended, and is #{fate}" do
        off_stack do
          ractor = Ractor.new do
            scheduler = Scheduler.new.tap { |it| Fiber.set_scheduler(it) }
            (1..10).each { |number| Fiber.schedule { Probe.await_borrowing(number) } }
            scheduler.abandon_all && Fiber.set_scheduler(nil)
          end
          finish.call(ractor)
        end
        wait_until { Ractor.count == 1 }
        expect_borrows_to_last(1..10)
      end
    end

    it_in_child "keeps that stack in a child that its thread has forked" do
      off_stack do
        scheduler = Scheduler.new.tap { |it| Fiber.set_scheduler(it) }
        (1..10).each { |number| Fiber.schedule { Probe.await_borrowing(number) } }
        scheduler.abandon_all && Fiber.set_scheduler(nil)
      end
      in_child { expect_borrows_to_last(1..10) }
    end

    # Ruby 3.1 can crash here with no extension loaded too.
    it_in_child "doesn't lead a child's GC to the stacks of threads that are gone", if: RUBY_VERSION >= "3.4" do
      Thread.new { 80.times { Thread.new { Fiber.new { Probe.await_nothing(nil) }.resume } } }.join
      wait_until { Probe.alive == 80 }
      in_child { 2.times { GC.start || Thread.new { Probe.alive }.join } }
    end

    it_in_child "keeps the stack that its work borrows from" do
      trap("USR1") { Fiber.yield }
      background { wait_until { Probe.borrowed.any? } && Process.kill("USR1", Process.pid) }
      off_stack { Fiber.new { Probe.work_borrowing(1) }.resume }
      expect_borrows_to_last([1])
    end
  end

  describe "in block_on" do
    it "returns the output of a future that is ready, whatever the timeout" do
      expect([Probe.await_ready(4), Probe.await_wake_ups(0, false, 0)]).to eq([6, 0])
    end

    it "loses no wake-up, from the future itself or from another thread" do
      expect([false, true].map { |by_thread| Probe.await_wake_ups(200, by_thread, nil) }).to eq([200, 200])
    end

    it "drops the future when its time is up" do
      taken = seconds_taken { expect { Probe.await_nothing(0.02) }.to raise_error(Holdfast::TimeoutError) }
      expect { Probe.await_wake_ups(2**60, false, 0.01) }.to raise_error(Holdfast::TimeoutError)
      expect([taken, Probe.alive]).to match([be >= 0.02, 0])
    end

    it_in_child "lets go of a fiber whose wait has ended" do
      alive = survivors do |track|
        Scheduler.run { 20.times { track.call(Fiber.schedule { Probe.await_wake_ups(2, true, nil) }) } }
      end
      expect(alive).to be < 5
    end

    it_in_child "is interrupted though its future never lets it sleep, and no other thread makes it" do
      outcome = Thread.handle_interrupt(IOError => :on_blocking) do
        Thread.current.raise(IOError)
        Probe.await_wake_ups(2, false, nil)
      rescue IOError
        :interrupted
      end
      expect(outcome).to eq(:interrupted)
    end

    { "is pending" => -> { Probe.await_nothing(nil) },
      "keeps waking itself" => -> { Probe.await_wake_ups(100, false, nil) } }.each do |kind, call|
      it "yields to a Fiber scheduler while its future #{kind}" do
        events = []
        Scheduler.run do
          waiting = Fiber.schedule { call.call rescue events << :interrupted } # rubocop:disable Style/RescueModifier
          events << Probe.alive
          waiting.raise(IOError)
        end
        expect([events, Probe.alive]).to eq([[1, :interrupted], 0])
      end
    end
  end

  describe "in without_gvl" do
    it_in_child "lets other threads, signal handlers and the GC run, and isn't stopped by them" do
      handled = Thread::Queue.new
      trap("USR1") { handled << true }
      signal_once_running("USR1")
      background { handled.pop && Thread.main.wakeup && collect.then { Probe.finish_work } }
      expect(Probe.work(true)).to eq("finished")
    end

    it_in_child "works in another Ractor" do
      ractor = Ractor.new { Probe.work(true) }
      wait_until { Probe.alive == 1 }
      GC.start
      Probe.finish_work
      expect(value_of(ractor)).to eq("finished")
    end

    it "outlasts work that ignores the request to stop, through any number of interrupts" do
      thread = running { Probe.work(false) }
      [IOError, KeyError].each do |error|
        thread.raise(error)
        wait_until { !thread.pending_interrupt? && thread.stop? }
      end
      expect([thread.alive?, Probe.alive]).to eq([true, 1])
      Probe.finish_work
      expect { thread.join }.to raise_error(KeyError)
    end

    it "isn't stopped by an interrupt that is masked" do
      outcome = nil
      thread = running { Thread.handle_interrupt(Object => :never) { outcome = Probe.work(true) } }
      thread.raise(IOError)
      expect(thread.join(0.02)).to be_nil
      Probe.finish_work
      expect { thread.join }.to raise_error(IOError)
      expect(outcome).to eq("finished")
    end

    it_in_child "ends a child that a signal handler forks and returns in, and goes on in the parent" do
      child = :none
      trap("USR1") { (child = fork) && Probe.finish_work }
      signal_once_running("USR1")
      outcome = begin
        Probe.work(true)
      ensure
        exit!(0) unless child
      end
      expect([outcome, Process.wait2(child).last.exitstatus]).to eq(["finished", 1])
    end

    it "passes the work's panic on to its caller" do
      result = run(RbConfig.ruby, "--disable-gems", "-r", ProbeBuild.library, "-e", "Probe.panic_without_gvl")
      expect(result).to have_attributes(output: /the work failed \(fatal\)/, status: have_attributes(exitstatus: 1))
    end
  end
end
