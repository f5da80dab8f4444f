# frozen_string_literal: true

require "objspace"

RSpec.describe "objects that native threads hold" do
  include NativeThreads

  let(:texts) { Array.new(50) { |number| frozen_text(number) } }

  # What the block returns, with no stale word of its work left on this stack.
  def made_off_stack
    made = nil
    off_stack { made = yield }
    made
  end

  def parcels = made_off_stack { Array.new(50) { |number| Probe::Parcel.from_value(frozen_text(number)) } }

  it_in_child "survive GC and compaction in a popped parcel" do
    held = made_off_stack do
      handle = Probe::Handle.new(Holdfast::Queue.new(Array.new(50) { |number| [frozen_text(number)] }))
      Array.new(50) { native_pop(handle) }
    end
    collect && compact
    expect(held.flat_map(&:value)).to eq(texts)
  end

  it_in_child "survive the Ractor that made them, and its own collections" do
    handle = Probe::Handle.new(queue = Holdfast::Queue.new)
    pushed = in_ractor(queue) do |queue|
      50.times { |number| queue << [Heap.frozen_text(number)] }
      held = Array.new(25) { Probe::Handle.new(queue).pop(0).outcome.last }
      60.times { Heap.overwrite_garbage }
      held.each { |parcel| Probe::Handle.new(queue).push(parcel, 0).outcome }.size
    end
    held = Array.new(pushed) { native_pop(handle) }
    [false, true, false].each { |full_mark| collect(full_mark:) }
    expect((queue.to_a + held.map(&:value)).flatten).to eq(texts)
  end

  it_in_child "survive in a queue that has outlived its Ruby object" do
    handles = nil
    alive = survivors do |track|
      queues = Array.new(50) { |number| track.call(Holdfast::Queue.new([frozen_text(number)])) }
      handles = queues.map { |queue| Probe::Handle.new(queue) }
    end
    expect(alive).to be < 5
    collect && compact
    expect(handles.map { |handle| native_pop(handle).value }).to eq(texts)
  end

  it_in_child "survive minor GCs in an old queue, though no write barrier ran and the handle is gone" do
    queue = Holdfast::Queue.new
    handle = Probe::Handle.new(queue)
    age
    off_stack { parcels.each { |parcel| native_push(handle, parcel) } }
    handle.release
    collect(full_mark: false)
    ObjectSpace.reachable_objects_from(queue)
    [false, true, false, false].each { |full_mark| collect(full_mark:) }
    expect(queue.to_a).to eq(texts)
  end

  it_in_child "pass Ruby's own check of write barriers, while the queue is open and afterwards" do
    queue = Holdfast::Queue.new
    handle = Probe::Handle.new(queue)
    age
    off_stack { parcels.each { |parcel| native_push(handle, parcel) } }
    GC.verify_internal_consistency
    handle.release
    [false, true, false].each { |full_mark| GC.verify_internal_consistency || collect(full_mark:) }
    expect(queue.to_a).to eq(texts)
  end

  it_in_child "survive pushes all through an incremental marking" do
    # Whichever end Ruby starts from, it marks the queue with many steps still to go.
    heap = made_off_stack { [Array.new(100_000) { [] }, Holdfast::Queue.new, Array.new(100_000) { [] }] }
    handle = made_off_stack { Probe::Handle.new(heap[1]) }
    # Free slots are what Ruby spreads the steps over.
    off_stack { Array.new(50_000) { frozen_text(1) } }
    age
    pushed = 0
    3.times do
      GC.start(immediate_mark: false, immediate_sweep: false)
      while GC.latest_gc_info(:state) == :marking
        handle.push(Probe::Parcel.from_value(frozen_text(pushed)), nil).outcome
        pushed += 1
        10.times { frozen_text(1) }
      end
    end
    collect(full_mark: false)
    expect(pushed).to be_positive
    expect(heap[1].to_a).to eq(Array.new(pushed) { |number| frozen_text(number) })
  end

  it_in_child "are collected once the parcel is dropped, on any thread" do
    alive = survivors do |track|
      Array.new(50) { |number| Probe::Parcel.from_value(track.call(frozen_text(number))) }.each(&:release)
    end
    expect(alive).to be < 5
  end

  it_in_child "are collected with a queue that holds itself, once its handle is gone" do
    alive = survivors do |track|
      50.times do |number|
        queue = track.call(Holdfast::Queue.new)
        Probe::Handle.new(queue << queue << track.call(frozen_text(number))).release
      end
    end
    expect(alive).to be < 5
  end

  describe "Rooted" do
    it_in_child "keeps any object alive and in place" do
      roots = made_off_stack { Array.new(50) { |n| Probe::Root.new(n.odd? ? frozen_text(n) : +frozen_text(n)) } }
      collect(full_mark: false) && collect && compact
      expect(roots.map(&:get)).to eq(texts)
      expect(Probe::Root.new(texts).get).to equal(texts)
    end

    it_in_child "shows all of its objects to GC and to a heap walk, however many" do
      roots = made_off_stack { Array.new(200) { |number| Probe::Root.new(+frozen_text(number)) } }
      ObjectSpace.dump_all(output: File.open(File::NULL, "w"))
      collect && compact
      expect(roots.map(&:get)).to eq(Array.new(200) { |number| frozen_text(number) })
    end

    it_in_child "lets go from any thread" do
      roots = nil
      alive = survivors do |track|
        roots = Array.new(50) { |n| Probe::Root.new(track.call(n.odd? ? frozen_text(n) : [n])) }.each(&:release)
      end
      expect([roots.size, alive]).to match([50, be < 5])
    end

    it_in_child "keeps a Ractor's objects through that Ractor's own collections" do
      found = in_ractor do
        roots = Array.new(50) { |n| Probe::Root.new(n.odd? ? Heap.frozen_text(n) : +Heap.frozen_text(n)) }
        60.times { Heap.overwrite_garbage }
        Heap.collect
        roots.map(&:get)
      end
      expect(found).to eq(texts)
    end

    it_in_child "shows another Ractor only what is shareable" do
      roots = Ractor.make_shareable([Probe::Root.new(frozen_text(1)), Probe::Root.new(+"mine")])
      answers = in_ractor(roots) do |(shared, owned)|
        owned.get
      rescue Holdfast::Error => e
        [shared.get, e.message]
      end
      expect(answers).to match([frozen_text(1), /outside the Ractor that rooted it/])
    end

    it_in_child "raises, and can still be dropped, after its Ractor has ended" do
      root = in_ractor { Ractor.make_shareable(Probe::Root.new(+"theirs")) }
      collect
      expect { root.get }.to raise_error(Holdfast::Error)
      root.release
    end
  end
end
