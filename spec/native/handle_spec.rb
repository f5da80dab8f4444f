# frozen_string_literal: true

RSpec.describe "a native thread's handle to a queue" do
  include NativeThreads

  let(:queue) { Holdfast::SizedQueue.new(1) }
  let(:handle) { Probe::Handle.new(queue) }

  def parcel(value) = Probe::Parcel.from_bytes(Probe::Parcel.from_value(value).bytes)

  def waiting(worker) = worker.tap { wait_until { queue.num_waiting == 1 } }

  it "refuses anything but a Holdfast queue" do
    [nil, 1, Thread::Queue.new, Holdfast::Counter.new].each do |other|
      expect { Probe::Handle.new(other) }.to raise_error(TypeError, /expected a Holdfast Queue/)
    end
    expect { Probe::Handle.new(Holdfast::Queue.allocate) }.to raise_error(TypeError, /not initialized/)
  end

  it "takes a subclass, and a queue that is closed" do
    handle = Probe::Handle.new(Class.new(Holdfast::Queue).new([:last]).close)
    expect([native_view(native_pop(handle)), finish(handle.pop(nil))]).to eq([:last, [:closed, nil]])
  end

  it "gives up at once or after a timeout, and hands the parcel back" do
    expect([0, 0.01].map { |timeout| finish(handle.pop(timeout)) }).to all(eq([:empty, nil]))
    queue << 1
    [0, 0.01].each do |timeout|
      status, kept = finish(handle.push(Probe::Parcel.from_value(["kept"]), timeout))
      expect([status, kept.value]).to eq([:full, ["kept"]])
    end
  end

  it "waits for an item" do
    popper = waiting(handle.pop(nil))
    queue << :item
    expect(native_view(finish(popper).last)).to eq(:item)
  end

  it "waits for room" do
    queue << 1
    pusher = waiting(handle.push(parcel(2), nil))
    expect([queue.pop, queue.pop, finish(pusher).first]).to eq([1, 2, :ok])
  end

  it "wakes a thread, and a fiber" do
    popper = asleep { queue.pop }
    native_push(handle, parcel("thread"))
    expect(popper.value).to eq("thread")

    popped = nil
    popper = background { Scheduler.run { Fiber.schedule { popped = queue.pop } } }
    wait_until { queue.num_waiting == 1 }
    native_push(handle, parcel("fiber"))
    expect(popper.join && popped).to eq("fiber")
  end

  it "reads the item of a pusher that was waiting before the queue was opened" do
    queue << :first
    pushers = [asleep { queue << "second" }, asleep { queue.push_all([:third, 4]) }]
    expect(Array.new(4) { native_view(native_pop(handle)) }).to contain_exactly(:first, "second", :third, 4)
    pushers.each(&:join)
  end

  it "reads what Ruby pushes without waiting" do
    handle
    queue.push(:non_block, true)
    expect(native_view(native_pop(handle))).to eq(:non_block)
    expect(queue.push_all(%i[a b], timeout: 0)).to eq(1)
    expect(native_view(native_pop(handle))).to eq(:a)
  end

  it "reads what a failed pop_many put back while the queue was being opened" do
    queue = Holdfast::Queue.new
    opened = nil
    hook = Class.new { def marshal_dump = 1 }
    hook.define_method(:marshal_load) { |_| (opened = Probe::Handle.new(queue)) && raise("no") }
    queue << hook.new << :kept
    expect { queue.pop_many(2) }.to raise_error("no")
    expect(native_view(native_pop(opened))).to eq(:kept)
  end

  it "follows a priority queue's order and delays" do
    queue = Holdfast::PriorityQueue.new
    queue.push(:delayed, priority: -9, delay: 1000).push(+"last", priority: 2)
    handle = Probe::Handle.new(queue)
    queue.push(:first, priority: -1)
    native_push(handle, parcel(:zero))
    expect(Array.new(3) { native_view(native_pop(handle)) }).to eq([:first, :zero, "last"])
    queue.push(:soon, delay: 0.02)
    expect(native_view(native_pop(handle))).to eq(:soon)
  end

  it "wakes a waiting popper when Ruby closes the queue" do
    popper = waiting(handle.pop(nil))
    queue.close
    expect(finish(popper)).to eq([:closed, nil])
  end

  it "wakes a waiting pusher when it closes the queue itself, and still drains it" do
    queue << 1
    pusher = waiting(handle.push(parcel(2), nil))
    handle.close
    status, kept = finish(pusher)
    expect([status, kept.value, queue.closed?, native_pop(handle).value]).to eq([:closed, 2, true, 1])
  end

  it "won't wait with the GVL" do
    script = "h = Probe::Handle.new(Holdfast::Queue.new << 1); p h.pop_with_gvl; h.pop_with_gvl"
    result = run(RbConfig.ruby, "-Ilib", "-rholdfast", "-r#{ProbeBuild.library}", "-e", script)
    expect(result.output).to include("true\n", "can't wait on a thread that has the GVL")
  end

  it "loads the gem if nothing has" do
    script = "Probe::Parcel.from_value(1); p Holdfast::Queue"
    expect(ruby!("-r#{ProbeBuild.library}", "-e", script)).to eq("Holdfast::Queue\n")
  end

  it "can first be made outside the main Ractor" do
    script = <<~RUBY
      queue = Holdfast::Queue.new
      Ractors.in_ractor(queue) { |queue| Probe.send_all(queue, "hello", 1) && nil }
      print queue.pop
    RUBY
    libraries = ["-rholdfast", "-r#{ProbeBuild.library}", "-r#{__dir__}/../support/ractors"]
    expect(ruby!(*libraries, "-e", script)).to eq("hello")
  end

  it "lets a fork through while a thread uses it from inside a guard, whichever gem was loaded first" do
    script = <<~RUBY
      Probe.churn_in_guard(queue = Holdfast::Queue.new)
      print Array.new(30) { Process.wait2(fork { exit!((queue << 1).pop.is_a?(Integer)) }).last }.count(&:success?)
    RUBY
    orders = ["-rholdfast", "-r#{ProbeBuild.library}"].permutation
    expect(orders.map { |libraries| ruby!(*libraries, "-e", script) }).to eq(%w[30 30])
  end

  it "lets the process exit while native threads push, pop and wait" do
    script = <<~RUBY
      queue, other = Array.new(2) { Holdfast::Queue.new(Array.new(100) { |n| n.to_s.freeze }) }
      Probe.churn(Holdfast::Queue.new) && Probe.shuttle(queue, other) && Probe.shuttle(other, queue)
      idle = Holdfast::Queue.new
      Probe::Handle.new(idle).pop(nil)
      Thread.pass until idle.num_waiting == 1
      print "bye"
    RUBY
    expect(Array.new(10) { ruby!("-rholdfast", "-r#{ProbeBuild.library}", "-e", script) }).to all(eq("bye"))
  end

  it_in_child "works in children forked while native threads run" do
    queue = Holdfast::Queue.new(Array.new(200) { |number| frozen_text(number) })
    handle = Probe::Handle.new(queue)
    workers = [Probe.shuttle(queue, queue), Probe.churn(Holdfast::Queue.new)]
    20.times do
      in_child do
        collect
        # The shuttle's batch stays behind with its thread.
        items = Array.new(queue.size) { handle.pop_with_gvl && nil }
        expect(items.size).to be_between(150, 200)
        expect([native_push(handle, parcel(:child)), queue.pop]).to eq(%i[ok child])
      end
    end
    workers.each(&:stop).each { |worker| finish(worker) }
    expect(queue.to_a).to match_array(Array.new(200) { |number| frozen_text(number) })
  end
end
