# frozen_string_literal: true

RSpec.describe "a handle" do
  include NativeThreads

  def outcome(worker) = finish(worker).then { |status, parcel| [status, parcel && native_view(parcel)] }

  describe "to a queue" do
    let(:queue) { Holdfast::SizedQueue.new(2) }
    let(:handle) { Probe::Handle.new(queue) }

    it "knows its length, and whether it is closed" do
      expect { (queue << 1).close }.to change { [handle.length, handle.closed?] }.from([0, false]).to([1, true])
    end

    it "pushes a batch as there is room, and hands back what a close leaves over" do
      pusher = handle.push_all([1, 2, 3, 4, 5])
      expect(queue.pop).to eq(1)
      wait_until { queue.size == 2 }
      expect([drain(queue.close), outcome(pusher)]).to eq([[2, 3], [:closed, [4, 5]]])
    end

    it "pops a batch, waiting only for the first" do
      popper = handle.pop_many(5)
      queue << 1
      expect(outcome(popper).last).to eq([1])
      (queue << 2 << 3).close
      expect([0, 1, 5, 5].map { |max| outcome(handle.pop_many(max)).last }).to eq([[], [2], [3], []])
    end

    it "pushes with an exact priority and a delay, to a PriorityQueue alone" do
      ranked = Holdfast::PriorityQueue.new
      push = ->(queue, item, *rank) { Probe::Handle.new(queue).push_with_priority(parcel(item), *rank) }
      [[:delayed, 0, 600], [:last, (2**62) + 1, 0], [:first, 2**62, 0]].each { |rank| push.call(ranked, *rank) }
      expect([ranked.pop_many(5), ranked.size]).to eq([%i[first last], 1])
      expect([ranked.close, queue].map { |it| push.call(it, 1, 0, 0) }).to eq(["closed", "no priorities"])
    end

    it_in_child "gives Ruby a queue of the same class, though its first object is gone" do
      kind = Class.new(Holdfast::Queue)
      handles = []
      off_stack { 20.times { |number| handles << Probe::Handle.new(kind.new([frozen_text(number)])) } }
      collect && compact
      twins = handles.map { |it| [it.to_value, it.to_value] }
      handles.each(&:release)
      age
      off_stack { twins.each { |first, _| first << frozen_text(99) }.each(&:shift) }
      [false, true, false].each { |full_mark| collect(full_mark:) }
      expect(twins.flatten).to all(be_an_instance_of(kind).and(satisfy { |it| Ractor.shareable?(it) }))
      expect(twins.flatten.map(&:to_a)).to eq(Array.new(20) { |number| [frozen_text(number), frozen_text(99)] })
    end
  end

  describe "to a future" do
    let(:future) { Holdfast::Future.new }
    let(:handle) { Probe::Future.new(future) }

    it "resolves it once, and wakes Ruby's waiters" do
      waiter = asleep { future.value }
      expect([handle.fulfill(parcel([+"done"])), handle.fulfill(parcel(2)), handle.reject("no"), handle.cancel])
        .to eq([true, false, false, false])
      expect([waiter.value, handle.state, handle.to_value]).to match([["done"], "Fulfilled", be(future)])
    end

    it "rejects it with a Holdfast::Error, which native readers get as its message" do
      handle.reject("no route ü")
      expect { future.value }.to raise_error(Holdfast::Error, "no route ü")
      expect([future.reason.message, outcome(handle.wait(0))]).to eq(["no route ü", [:rejected, "no route ü"]])
    end

    it "cancels it" do
      expect { handle.cancel }.to change(future, :cancelled?).to(true)
    end

    { [:fulfill, { id: 1 }] => [:ok, { id: 1 }], [:reject, IOError.new("gone")] => [:rejected, "gone (IOError)"],
      [:cancel] => [:cancelled, nil] }.each do |call, expected|
      it "sees Ruby #{call.first} it, after it was opened or before" do
        expect(outcome(handle.wait(0.01))).to eq([:pending, nil])
        waiters = Array.new(2) { handle.wait(nil) }
        earlier = Holdfast::Future.new
        [future, earlier].each { |it| it.public_send(*call) }
        expect([*waiters, Probe::Future.new(earlier).wait(nil)].map { |it| outcome(it) }).to all(eq(expected))
      end
    end

    it "awaits it" do
      handle
      waiter = asleep { handle.block_on }
      future.fulfill(:done)
      expect([waiter.value.value, future.stats[:waiting]]).to eq([:done, 0])
    end

    it "refuses any other object" do
      expect { Probe::Future.new(Holdfast::Queue.new) }.to raise_error(TypeError, /expected a Holdfast Future/)
    end

    it_in_child "is made on a native thread, and answered by Ractors beside the GC" do
      questions = Holdfast::Queue.new
      2.times { Ractor.new(questions) { |all| all.each { |number, answer| answer.fulfill(2 * number) } } }
      asker = Probe.ask(questions, 3000)
      wait_until { GC.start(full_mark: false).then { asker.done? } }
      expect(outcome(asker)).to eq([:ok, 2999 * 3000])
    end

    it_in_child "keeps its value alive with no Ruby object, and in one that is old" do
      handles = Array.new(20) { |number| Probe::Future.new(number.odd? ? Holdfast::Future.new : nil) }
      age
      off_stack { handles.each_with_index { |it, number| it.fulfill(parcel([frozen_text(number)])) } }
      collect(full_mark: false) && collect && compact
      expect(handles.flat_map { |it| it.to_value.value }).to eq(Array.new(20) { |number| frozen_text(number) })
    end
  end

  it_in_child "at the head of a long chain frees all of it, on a fiber's small stack" do
    head = nil
    tails = ObjectSpace::WeakMap.new
    off_stack do
      futures = Array.new(20) { Holdfast::Future.new.tap { |it| tails[it] = it } }
      head = Probe.chain_to(parcel(futures), 20_000)
    end
    2.times { collect }
    expect(tails.keys.size).to eq(20)
    off_stack { Probe.drop(head) }
    2.times { collect }
    expect(tails.keys.size).to be < 5
  end

  it "to a counter reads and changes it, and never wraps round" do
    counter = Holdfast::Counter.new(5)
    expect([Probe.count(counter), counter.value]).to eq([[5, 7, nil, true, false], 7])
  end

  describe "to an atom" do
    let(:atom) { Holdfast::Atom.new({ limit: 1 }) }
    let(:handle) { Probe::Atom.new(atom) }

    it "reads each value that Ruby stores, in whichever way" do
      writes = [-> {}, -> { atom.value = [2] }, -> { atom.compare_and_set([2], 3) }, -> { atom.update(&:succ) }]
      handle
      expect(writes.map { |write| write.call.then { native_view(handle.get) } }).to eq([{ limit: 1 }, [2], 3, 4])
    end

    it "stores a value that Ruby gets deeply frozen, and wakes Ruby's waiters" do
      waiter = asleep { atom.wait_until { |value| value[:limit] == ["many"] } }
      handle.set(parcel({ limit: [+"many"] }))
      expect(waiter.value).to be(atom.value).and(satisfy { |value| Ractor.shareable?(value) })
      expect(native_view(handle.get)).to eq(limit: ["many"])
    end

    it "is seen by each of Ruby's writes" do
      handle.set(parcel(1))
      expect(atom.get_and_set(2)).to eq(1)
      handle.set(parcel(3))
      expect([atom.compare_and_set(2, 0), atom.compare_and_set(3, 4), atom.update(&:succ)]).to eq([false, true, 5])
    end

    { value: [], get_and_set: [["1", 1]], set: [["1", 1]] }.each do |call, arguments|
      it_in_child "doesn't starve Ruby's #{call} by storing values faster than Ruby builds them" do
        atom.value = ["0", 0]
        worker = handle.churn
        wait_until { native_view(handle.get).last > 1 }
        text, number = under_gc_stress { atom.public_send(call, *arguments) }
        expect([text, finish(worker.tap(&:stop)).first]).to eq([number.to_s, :ok])
      end
    end

    it "refuses to store what it can't read" do
      expect { handle.set(parcel([1..2])) }.to raise_error(TypeError, /only what native code can read/)
      expect(atom.value).to eq(limit: 1)
    end

    it_in_child "shows only whole values, while Ractors, a native thread and the GC are at it" do
      atom.value = ["0", 0]
      worker = handle.churn
      ractors = Array.new(2) do
        Ractor.new(atom) do |atom|
          Array.new(2000) { |number| atom.get_and_set([number.to_s, number]) }.all? { |text, n| text == n.to_s }
        end
      end
      20.times { GC.start(full_mark: false) }
      expect([ractors.map { |it| value_of(it) }, finish(worker.tap(&:stop)).first]).to eq([[true, true], :ok])
    end
  end
end
