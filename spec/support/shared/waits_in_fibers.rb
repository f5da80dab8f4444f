# frozen_string_literal: true

# Part of "a call that waits", which says what `call` is.
RSpec.shared_examples "a wait under a Fiber scheduler" do |call|
  # Waits in a fiber, runs the block in a second one, and returns what the wait returned.
  define_method(:wait_in_fiber) do |**timeout, &meanwhile|
    events = []
    Scheduler.run do |scheduler|
      Fiber.schedule { events << call.wait(container, **timeout) }
      Fiber.schedule do
        events << :other_fiber_ran
        meanwhile&.call(scheduler)
      end
    end
    expect(events.first).to eq(:other_fiber_ran)
    events.fetch(1)
  end

  it "is released by another fiber" do
    expect(wait_in_fiber { call.release(container) }).to eq(result)
    expect_nothing_lost
  end

  it "is released by a plain thread" do
    expect(wait_in_fiber { background { await_waiters && call.release(container) } }).to eq(result)
  end

  it_in_child "is released by another Ractor" do
    asleep = Holdfast::Latch.new
    ractor = Ractor.new(call, container, asleep) do |call, container, asleep|
      # Not at once: a waiter is counted before its last attempt, which would then spare it the sleep.
      asleep.wait
      sleep 0.001 until call.waiters(container) == 1
      call.release(container) && nil
    end
    expect(wait_in_fiber { asleep.count_down }).to eq(result)
    value_of(ractor)
  end

  it_in_child "times out, and uses no CPU until then" do
    cpu = cpu_seconds_taken do
      expect(seconds_taken { expect(wait_in_fiber(timeout: 0.2)).to eq(call.timed_out) }).to be >= 0.2
    end
    expect(cpu).to be < 0.06
    expect_nothing_lost
  end

  it "keeps its first deadline when the scheduler resumes it early" do
    taken = seconds_taken do
      outcome = wait_in_fiber(timeout: 0.05) do |scheduler|
        sleep 0.002 while scheduler.wake_early && call.waiters(container) == 1
      end
      expect(outcome).to eq(call.timed_out)
    end
    expect(taken).to be >= 0.05
  end

  it "serves each of many fibers" do
    outcomes = []
    Scheduler.run do
      30.times { Fiber.schedule { outcomes << call.wait(container) } }
      Fiber.schedule { 30.times { |done| call.release(container).then { wait_until { outcomes.size > done } } } }
    end
    expect(outcomes).to eq([result] * 30)
  end

  it "ends on Fiber#raise, and passes on a wake-up that it had been given" do
    outcomes = []
    Scheduler.run do
      fibers = Array.new(2) do
        Fiber.schedule do
          outcomes << call.wait(container)
        rescue IOError
          outcomes << :raised
        end
      end
      call.release(container)
      fibers.first.raise(IOError)
    end
    expect(outcomes).to eq([:raised, result])
    expect_nothing_lost
  end

  it_in_child "is safe once waiting fibers were abandoned and collected" do
    Scheduler.run do |scheduler|
      20.times { Fiber.schedule { call.wait(container) } }
      scheduler.abandon_all
      nil
    end
    2.times { collect }
    call.release(container)
    expect(call.wait(container, timeout: 0)).to eq(result)
  end

  it "wakes a thread that waits behind an abandoned fiber" do
    abandoned = Scheduler.run { |scheduler| Fiber.schedule { call.wait(container) }.tap { scheduler.abandon_all } }
    thread = asleep { call.wait(container) }
    call.release(container)
    expect(thread.value).to eq(result)
    expect(abandoned).to be_a(Fiber)
  end

  it_in_child "doesn't use up descriptors" do
    Process.setrlimit(:NOFILE, 128)
    outcomes = []
    Scheduler.run do |scheduler|
      200.times do
        Fiber.schedule { outcomes << call.wait(container) }
        call.release(container)
        scheduler.run
      end
    end
    expect(outcomes).to eq([result] * 200)
  end
end
