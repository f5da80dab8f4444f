# frozen_string_literal: true

# Past the first few, a scheduler's waiting fibers have no descriptor, and others pass their wake-ups on.
RSpec.describe "many waiting fibers" do
  let(:queues) { Array.new(40) { Holdfast::Queue.new } }
  let(:popped) { [] }

  def start_poppers(queues, **timeout)
    queues.map do |queue|
      Fiber.schedule do
        popped << queue.pop(**timeout)
      rescue IOError
        nil
      end
    end
  end

  it_in_child "need few descriptors, even ten thousand of them" do
    Process.setrlimit(:NOFILE, 64)
    queue = Holdfast::Queue.new
    Scheduler.run do
      start_poppers([queue] * 10_000)
      expect(queue.num_waiting).to eq(10_000)
      queue.push_all(1..10_000)
    end
    expect(popped.sort).to eq([*1..10_000])
  end

  it_in_child "are woken one at a time by another Ractor, the last to arrive first" do
    done = Holdfast::Queue.new
    Scheduler.run do
      queues.each { |queue| Fiber.schedule { done << queue.pop } }
      ractor = Ractor.new(queues, done) { |all, done| all.reverse.map.with_index { |it, n| (it << n) && done.pop } }
      Thread.new { popped.concat(value_of(ractor)) }
    end.join
    expect(popped).to eq([*0...40])
  end

  it "are still woken after the first to arrive have left" do
    Scheduler.run do
      start_poppers(queues)
      background { queues.each_with_index { |queue, n| (queue << n) && wait_until { popped.size > n } } }
    end
    expect(popped).to eq([*0...40])
  end

  it "are still woken after the first to arrive were interrupted" do
    Scheduler.run do
      start_poppers(queues).first(39).each { |fiber| fiber.raise(IOError) }
      background { queues.last << :item }
    end
    expect(popped).to eq([:item])
  end

  it_in_child "are still woken after the first to arrive were abandoned" do
    Scheduler.run do |scheduler|
      start_poppers(queues.drop(1))
      scheduler.abandon_all
      start_poppers(queues.first(1))
      queues.first << :item
    end
    expect(popped).to eq([:item])
  end

  it "time out" do
    taken = seconds_taken { Scheduler.run { start_poppers(queues, timeout: 0.05) } }
    expect([popped, taken]).to match([[nil] * 40, be >= 0.05])
  end

  it_in_child "last until they are unblocked, even if their scheduler has let go of them" do
    unblocked = []
    Scheduler.run do |scheduler|
      start_poppers(queues.first(16))
      off_stack { start_poppers(queues.drop(16)).each { |fiber| scheduler.abandon(fiber) } }
      2.times { collect.then { compact } }
      scheduler.define_singleton_method(:unblock) { |_, fiber| unblocked << (fiber.is_a?(Fiber) && fiber.alive?) }
      queues.each { |queue| queue << :item }
    end
    expect(unblocked).to eq([true] * 24)
  end

  describe "that give up together" do
    # Each fiber sleeps for good after its pop. Returns how many were woken from that sleep.
    def woken_afterwards(**timeout)
      Scheduler.run do |scheduler|
        woken = []
        yield(queues.map { |queue| Fiber.schedule { woken << give_up_and_sleep(queue, timeout) } })
        Fiber.schedule do
          sleep 0 until popped.size == queues.size
          2.times { sleep 0 }
          scheduler.abandon_all
        end
        woken
      end.size
    end

    def give_up_and_sleep(queue, timeout)
      begin
        popped << queue.pop(**timeout)
      rescue IOError
        popped << nil
      end
      sleep
    end

    it "leave no wake-up behind after a timeout" do
      # Holding up the scheduler for that long makes every timeout due in its first turn.
      expect(woken_afterwards(timeout: 0.05) { sleep 0.05 }).to eq(0)
    end

    it "leave no wake-up behind after an interrupt" do
      expect(woken_afterwards { |fibers| fibers.each { |fiber| fiber.raise(IOError) } }).to eq(0)
    end
  end

  it_in_child "share the one descriptor that is left" do
    Process.setrlimit(:NOFILE, 64)
    Scheduler.run do
      start_poppers(queues.first(1))
      files = []
      expect { loop { files << File.open(File::NULL) } }.to raise_error(Errno::EMFILE)
      start_poppers(queues.drop(1))
      queues.each { |queue| queue << files.size }
    end
    expect(popped.size).to eq(40)
  end
end
