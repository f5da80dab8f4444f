# frozen_string_literal: true

RSpec.describe "a queue under async Rust" do
  include NativeThreads

  let(:queue) { Holdfast::SizedQueue.new(1) }

  def pending_pop(from = queue) = Probe::Task.pop(from).tap { |task| expect(task.poll).to be_nil }

  def pending_push(item) = Probe::Task.push(queue, parcel(item)).tap { |task| expect(task.poll).to be_nil }

  def output(task) = task.poll.first&.value

  it "wakes the latest waker of a pop, which moves the item only when it is polled" do
    task = pending_pop
    expect([task.poll, task.woken?, queue.num_waiting]).to eq([nil, false, 1])
    queue << [+"job"]
    expect([task.woken?, queue.size]).to eq([true, 1])
    expect([output(task), queue.size, queue.num_waiting]).to eq([["job"], 0, 0])
  end

  it "wakes a push when there is room" do
    queue << :first
    task = pending_push(:second)
    expect([queue.pop, task.woken?, task.poll, queue.pop]).to eq([:first, true, [nil], :second])
  end

  it "ends both when it is closed, and hands the push's parcel back" do
    popping = pending_pop(empty = Holdfast::Queue.new)
    queue << :first
    pushing = pending_push(:second)
    [queue, empty].each(&:close)
    expect([popping, pushing].map { |task| [task.woken?, output(task)] }).to eq([[true, nil], [true, :second]])
  end

  it "loses no item to a pop that is dropped, before or after its wake-up" do
    early, late, patient = Array.new(3) { pending_pop }
    early.drop
    queue << :job
    late.drop
    expect([early.woken?, patient.woken?, output(patient), queue.num_waiting]).to eq([false, true, :job, 0])
  end

  it "gets no item from a push that is dropped" do
    queue << :first
    dropped, patient = %i[dropped second].map { |item| pending_push(item) }
    queue.pop
    dropped.drop
    expect([patient.woken?, patient.poll, drain(queue)]).to eq([true, [nil], [:second]])
  end

  it "holds up no task or thread for a pop that is never polled again" do
    _idle, task = Array.new(2) { pending_pop }
    queue << 1
    expect([task.woken?, output(task)]).to eq([true, 1])
    pending_pop
    thread = asleep { queue.pop }
    queue << 2
    expect(thread.value).to eq(2)
  end

  it "wakes a pop when a delayed item is due, even one that came while it waited" do
    delayed = Holdfast::PriorityQueue.new.push(:late, delay: 600)
    task = pending_pop(delayed)
    delayed.push(:soon, delay: 0.02)
    expect(wait_until { task.woken? && task.poll }.first.value).to eq(:soon)
  end

  it_in_child "survives a waker that panics" do
    Probe::Task.pop(queue).poll_with_bad_waker
    task = pending_pop
    queue << :job
    expect([task.woken?, output(task)]).to eq([true, :job])
  end

  describe "and block_on" do
    it "loses nothing to a timeout or an interrupt" do
      expect { Probe.await_pop(queue, 0.01) }.to raise_error(Holdfast::TimeoutError)
      asleep { Probe.await_pop(queue, nil) }.kill.join
      expect([queue.num_waiting, Probe.await_pop(queue << :job, 0)]).to eq([0, :job])
    end

    it "is woken in a fiber by another fiber" do
      popped = []
      Scheduler.run do
        40.times { Fiber.schedule { popped << Probe.await_pop(queue, nil) } }
        Fiber.schedule { queue.push_all(0...40) }
      end
      expect(popped).to match_array(0...40)
    end

    it_in_child "hands each item to one of several Ractors" do
      takers = Array.new(3) do
        Ractor.new(queue) { |queue| Enumerator.produce { Probe.await_pop(queue, nil) }.take_while(&:itself) }
      end
      3000.times { |number| queue << number }
      queue.close
      expect(takers.flat_map { |taker| value_of(taker) }.sort).to eq([*0...3000])
    end

    it_in_child "goes on in both processes when a signal handler forks" do
      child = :none
      trap("USR1") { (child = fork).then { Thread.new { queue << :job } } }
      background { wait_until { queue.num_waiting == 1 } && Process.kill("USR1", Process.pid) }
      popped = Probe.await_pop(queue, nil)
      exit!(popped == :job) unless child
      expect([popped, Process.wait2(child).last.success?]).to eq([:job, true])
    end
  end
end
