# frozen_string_literal: true

# "A call that waits" needs a wait that outlives fork and that any thread can end one call at a time.
# A key has a holder instead, and frees all its waiters at once, so the same ground is covered here.
{ Holdfast::Map => [], Holdfast::Cache => [10] }.each do |kind, arguments|
  RSpec.describe "#{kind}: a writer that waits for a key" do
    include_context "with a key being computed"

    let!(:map) { kind.new(*arguments) }

    def writer(**timeout) = asleep { map.increment(:key, **timeout) }

    def expect_nothing_lost
      gate << 10
      expect(map.increment(:key)).to eq(11)
    end

    context "with a thread as the holder" do
      before { computing(:key) }

      it "is served, as are all the others" do
        writers = [nil, 600, Float::INFINITY, Float::NAN, 2**70].map { |timeout| writer(timeout:) }
        gate << 0
        expect(writers.map(&:value)).to match_array(1..5)
      end

      it "gives up at once, or no sooner than its timeout however often it is woken" do
        [0, -1].each { |timeout| expect { map.delete(:key, timeout:) }.to raise_error(Holdfast::TimeoutError) }
        taken = seconds_taken do
          thread = background { map.delete(:key, timeout: 0.05) }
          wait_until { !(thread.alive? && thread.wakeup) }
          expect { thread.join }.to raise_error(Holdfast::TimeoutError)
        end
        expect(taken).to be >= 0.05
        expect_nothing_lost
      end

      it "ends on kill, raise and Timeout" do
        writer.kill.join
        expect { writer.tap { |thread| thread.raise(IOError) }.join }.to raise_error(IOError)
        expect { Timeout.timeout(0.02) { map[:key] = 1 } }.to raise_error(Timeout::Error)
        expect_nothing_lost
      end

      it "ends on a kill that was deferred before it began" do
        masked = false
        thread = background do
          Thread.handle_interrupt(Object => :on_blocking) do
            masked = true
            Thread.pass until Thread.pending_interrupt?
            map.increment(:key)
          end
        end
        wait_until { masked }
        thread.kill.join
        expect_nothing_lost
      end

      it "lets other fibers run, and ends on Fiber#raise" do
        events = []
        Scheduler.run do
          stopped = Fiber.schedule do
            map.increment(:key)
          rescue IOError
            events << :raised
          end
          Fiber.schedule { events << map.increment(:key) }
          stopped.raise(IOError)
          gate << 1
        end
        expect(events).to eq([:raised, 2])
      end

      it "finds the key free in a forked child, and unchanged" do
        waiting = writer
        in_child { expect(map.increment(:key, timeout: 0)).to eq(1) }
        gate << 5
        expect(waiting.value).to eq(6)
      end
    end

    it "waits for another fiber of its scheduler" do
      Scheduler.run do
        Fiber.schedule { map.compute(:key) { gate.pop } }
        Fiber.schedule { map.increment(:key) }
        gate << 1
      end
      expect(map[:key]).to eq(2)
    end

    it_in_child "keeps the key in a child that the block itself forks" do
      child = nil
      map.compute(:key) { (child = fork) ? :parent : :child }
      exit!(map[:key] == :child) unless child
      expect([map[:key], Process.wait2(child).last.success?]).to eq([:parent, true])
    end

    it_in_child "uses no CPU" do
      computing(:key) && writer
      expect(cpu_seconds_taken { sleep 0.2 }).to be < 0.04
    end

    it_in_child "ends on Ctrl-C" do
      computing(:key)
      trap("INT", "DEFAULT")
      ready = false
      background { wait_until { ready && Thread.main.stop? } && Process.kill("INT", Process.pid) }
      expect { (ready = true) && map.increment(:key) }.to raise_error(Interrupt)
      expect_nothing_lost
    end

    it_in_child "waits in another Ractor, and lets the GC run meanwhile" do
      computing(:key)
      ractor = Ractor.new(map) { |map| map.put(:started, true) && map.increment(:key) }
      wait_until { map[:started] }
      collect
      gate << 1
      expect(value_of(ractor)).to eq(2)
    end

    it_in_child "is safe once waiting fibers were abandoned and collected" do
      computing(:key)
      Scheduler.run do |scheduler|
        20.times { Fiber.schedule { map.increment(:key) } }
        scheduler.abandon_all && nil
      end
      2.times { collect }
      expect_nothing_lost
    end

    it "lets the process exit" do
      in_child(orderly_exit: true) do
        computing(:key) && writer
        Ractor.new(map) { |map| map.put(:started, true) && map.increment(:key) }
        wait_until { map[:started] }
      end
    end
  end
end
