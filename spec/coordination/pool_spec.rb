# frozen_string_literal: true

RSpec.describe Holdfast::Pool do
  # Each object is an Array that holds its serial number.
  pools = Module.new do
    def self.numbered(built = Holdfast::Counter.new, **options) = Holdfast::Pool.new(**options) { [built.increment] }
    def self.build = numbered(per_ractor: 1)
    def self.take(pool, timeout: nil) = pool.checkout(timeout:)
    def self.give(pool) = pool.checkin
    def self.hold(pool, &) = pool.with(timeout: nil, &)
  end

  let!(:pool) { pools.numbered(per_ractor: 2, timeout: 0.01) }
  let(:closed) { [] }
  let(:close) { ->(object) { closed << object } }

  def in_fiber(&) = Fiber.new(&).resume

  # Has `count` fibers hold an object at once, and gives the objects.
  def use(pool, count) = count.zero? ? [] : pool.with { |object| [object, *in_fiber { use(pool, count - 1) }] }

  describe(Class.new(described_class) { def initialize = super(&self.class.instance_exec { proc { [] } }) }) do
    it_behaves_like "a shareable container"
  end

  it "closes, in an ensure clause at exit, the object that the main thread ended with" do
    in_child(orderly_exit: true) do
      pool.checkout
      asleep do
        sleep
      ensure
        pool.shutdown { exit!(0) }
        exit!(1)
      end
    end
  end

  it_behaves_like "something that a Fiber holds", pools

  it "builds objects when they are first needed, and reuses the latest" do
    expect(pool).to have_attributes(size: 2, available: 2, idle: 0)
    expect([pool.with(&:itself), pool.then(&:itself), use(pool, 2), use(pool, 1)]).to eq([[1], [1], [[1], [2]], [[1]]])
    expect(pool.with { [pool.idle, pool.inspect] }).to eq([1, "#<Holdfast::Pool per_ractor=2 available=1 idle=1>"])
  end

  it "has five objects unless told" do
    expect(pools.numbered.size).to eq(5)
  end

  it "lends a fiber the same object again" do
    expect(pool.with { |outer| pool.with { |inner| inner.equal?(outer) } }).to be(true)
  end

  it "times out as the pool says, unless the call says otherwise" do
    taken = seconds_taken { expect { use(pool, 3) }.to raise_error(Holdfast::TimeoutError, /per_ractor: 2/) }
    expect([taken >= 0.01, pool.available]).to eq([true, 2])
    patient = pools.numbered(per_ractor: 1, timeout: nil).tap(&:checkout)
    expect { in_fiber { patient.checkout(timeout: 0) } }.to raise_error(Holdfast::TimeoutError)
    thread = asleep { patient.with(&:itself) }
    patient.checkin
    expect(thread.value).to eq([1])
  end

  it "checks in only what was checked out, or with force all of it" do
    expect { pool.checkin }.to raise_error(Holdfast::Error, /no object/)
    3.times { pool.checkout }
    expect([pool.checkin(force: true), pool.checkin(force: true), pool.available]).to eq([nil, nil, 2])
  end

  it "refuses wrong arguments" do
    [0, -1, 1.5, nil].each { |size| expect { pools.numbered(per_ractor: size) }.to raise_error(ArgumentError) }
    expect { pools.numbered(timeout: "1") }.to raise_error(TypeError)
    expect { pools.numbered(size: 1) }.to raise_error(ArgumentError, /size/)
    expect { pool.reap(idle_seconds: nil) { nil } }.to raise_error(TypeError)
    expect { described_class.new }.to raise_error(ArgumentError, /block/)
    %i[shutdown reload reap].each { |name| expect { pool.public_send(name) }.to raise_error(ArgumentError, /block/) }
    expect { pool.with }.to raise_error(LocalJumpError)
    expect([pool.idle, pool.with(&:itself)]).to eq([0, [1]])
  end

  it "takes memory for the objects, not for the bound" do
    expect(pools.numbered(per_ractor: 2**60).with(&:itself)).to eq([1])
  end

  describe "its block" do
    define_method(:pool_of) { |*arguments, &body| nil.instance_exec(*arguments, &body) }

    it "may give nil" do
      empty = pool_of { Holdfast::Pool.new { nil } }
      expect([empty.with { |object| [object] }, empty.idle]).to eq([[nil], 1])
    end

    it "costs no slot when it raises, and a waiter then builds" do
      orders = Holdfast::Queue.new
      fussy = pool_of(orders) { |queue| Holdfast::Pool.new(per_ractor: 1, timeout: nil) { Integer(queue.pop) } }
      first, second = Array.new(2) { asleep { fussy.with(&:itself) } }
      orders << "bad" << "7"
      expect { first.value }.to raise_error(ArgumentError)
      expect([second.value, fussy.available]).to eq([7, 1])
    end

    it "costs no slot when it raises in a fiber that lives on" do
      answers = Holdfast::Queue.new(%w[bad 7])
      fussy = pool_of(answers) { |queue| Holdfast::Pool.new(per_ractor: 1) { Integer(queue.pop) } }
      expect { fussy.checkout }.to raise_error(ArgumentError)
      expect([fussy.available, fussy.checkout]).to eq([1, 7])
    end

    it "costs no slot when its thread is killed, and keeps nobody from the other slots" do
      orders = Holdfast::Queue.new
      slow = pool_of(orders) { |queue| Holdfast::Pool.new(per_ractor: 2) { queue.pop } }
      Array.new(2) { asleep { slow.checkout } }.tap { expect(orders.num_waiting).to eq(2) }.each { |it| it.kill.join }
      expect(slow).to have_attributes(available: 2, idle: 0)
    end

    it "can't use its own pool" do
      box = Holdfast::Queue.new
      box << (circular = pool_of(box) { |queue| Holdfast::Pool.new { queue.pop.checkout } })
      expect { circular.checkout }.to raise_error(ThreadError, /deadlock/)
      expect(circular.available).to eq(5)
    end

    it "keeps a shareable self, and leaves the caller's Proc as it was" do
      block = Comparable.instance_exec { proc { name } }
      expect([described_class.new(&block).checkout, block.frozen?]).to eq(["Comparable", false])
    end

    it "loses an unshareable self from Ruby 4.0, and is refused for one before" do
      build = -> { described_class.new { [self] }.checkout }
      if RUBY_VERSION >= "4"
        expect(build.call).to eq([nil])
      else
        expect(&build).to raise_error(Ractor::IsolationError, /self is an unshareable/)
      end
    end

    it "is refused if it captures something unshareable, which is left unfrozen" do
      [+"mutable", [+"mutable"].freeze].each do |captured|
        expect { pool_of(captured) { |text| Holdfast::Pool.new { text } } }.to raise_error(Ractor::IsolationError)
        expect(Array(captured).first).not_to be_frozen
      end
    end

    it "is refused if it was made from a Method or a Symbol" do
      [method(:in_fiber), [].method(:pop), pools.method(:build), :to_s, proc { 1 } >> proc { 2 }].each do |source|
        expect { described_class.new(&source) }.to raise_error(Ractor::IsolationError)
      end
    end
  end

  describe "closing" do
    it "discards an object at its last checkin, even on the way out of a throw" do
      thrown = catch do |tag|
        pool.with do
          pool.with { pool.discard_current_connection { |object| catch { |inner| throw inner, closed << object } } }
          throw tag, closed.dup
        end
      end
      pool.with { pool.discard_current_connection }
      expect([thrown, closed, pool.with(&:itself)]).to eq([[], [[1]], [3]])
      expect { pool.discard_current_connection }.to raise_error(Holdfast::Error, /no object/)
    end

    it "goes on with a kill after a closer that rescues an error of its own" do
      thread = asleep do
        pool.with do
          pool.discard_current_connection do
            raise IOError
          rescue IOError
            closed << 1
          end
          sleep
        end
      end
      expect([thread.kill.value, closed, pool.available]).to eq([nil, [1], 2])
    end

    it "raises a closer's error in place of whatever was on its way out" do
      [-> { throw :out }, -> { raise ArgumentError }, -> {}].each do |leave|
        expect { catch(:out) { pool.with { pool.discard_current_connection { raise IOError } || leave.call } } }
          .to raise_error(IOError)
      end
      expect(pool.available).to eq(2)
    end

    it "closes idle objects at shutdown and the others at their checkin" do
      use(pool, 2)
      expect(pool.with { pool.shutdown(&close) || closed.dup }).to eq([[2]])
      expect(closed).to eq([[2], [1]])
      expect { pool.checkout }.to raise_error(Holdfast::ShutdownError)
      expect { pool.reap(&close) }.to raise_error(Holdfast::ShutdownError)
    end

    it "wakes the waiters at shutdown" do
      single = pools.build.tap(&:checkout)
      threads = Array.new(2) { asleep { single.checkout(timeout: nil) } }
      single.shutdown(&close)
      threads.each { |thread| expect { thread.join }.to raise_error(Holdfast::ShutdownError) }
    end

    it "builds anew after a reload, even one after shutdown" do
      use(pool, 2)
      pool.reload(&close)
      expect([closed.sort, use(pool, 1)]).to eq([[[1], [2]], [[3]]])
      pool.shutdown(&close)
      pool.reload(&close)
      expect(use(pool, 1)).to eq([[4]])
    end

    it "reaps only what has been idle long enough" do
      use(pool, 2)
      pool.reap(&close)
      expect(closed).to eq([])
      pool.with { pool.reap(idle_seconds: 0, &close) }
      expect([closed, pool.idle]).to eq([[[2]], 1])
    end

    it "keeps the other objects when a closer raises" do
      use(pool, 2)
      expect { pool.reload { raise IOError } }.to raise_error(IOError)
      expect(pool).to have_attributes(idle: 1, available: 2)
    end
  end

  it_in_child "gives each Ractor objects of its own, and is shut down in one alone" do
    use(pool, 2)
    theirs = in_ractor(pool) do |pool|
      [pool.idle, pool.with(&:first), pool.with(&:first)].tap { pool.shutdown(&:clear) }
    end
    expect([theirs, use(pool, 2)]).to eq([[0, 3, 3], [[1], [2]]])
  end

  it "builds new objects in a forked child" do
    use(pool, 2)
    pool.with { in_child { expect([pool.idle, pool.available, use(pool, 2)]).to eq([0, 2, [[3], [4]]]) } }
    expect(use(pool, 2)).to eq([[1], [2]])
  end

  it_in_child "doesn't take back the parent's object when a child leaves the block" do
    child = pool.with { fork }
    exit!(pool.with(&:itself) == [2]) unless child
    expect(Process.wait2(child).last).to be_success
  end

  describe "and the GC" do
    it_in_child "keeps its block, its young objects and its closers alive and in place" do
      all = []
      off_stack { 100.times { all << pools.numbered } }
      age
      compact
      off_stack { all.each { |each| use(each, 2) } }
      all.each { |each| each.checkout.then { off_stack { each.shutdown { |object| closed << object.first } } } }
      GC.verify_internal_consistency
      3.times { collect(full_mark: false) }
      compact
      all.each(&:checkin)
      expect(closed.tally).to eq(1 => 100, 2 => 100)
    end

    it_in_child "keeps its block though it grew old before it was initialized" do
      late = Class.new(described_class) do
        def initialize = Heap.age && super(&self.class.instance_exec { proc { [:built] } })
      end
      made = nil
      off_stack { made = late.new }
      GC.verify_internal_consistency
      3.times { collect(full_mark: false) }
      expect(made.checkout).to eq([:built])
    end

    it_in_child "keeps a Ractor's objects through that Ractor's collections" do
      kept = in_ractor(pool) do |pool|
        Array.new(20) { Heap.off_stack { pool.with { |object| object << +"used" } } || Heap.overwrite_garbage }
        Heap.collect
        pool.with(&:dup)
      end
      expect(kept).to eq([1, *["used"] * 20])
    end

    it_in_child "works under GC.stress" do
      age
      expect(under_gc_stress(0x01) { use(pools.numbered, 2) }).to eq([[1], [2]])
    end

    it_in_child "is collected, and its objects with it" do
      expect(survivors { |track| 30.times { track[pools.numbered].with(&track) } }).to be < 10
    end

    it_in_child "lets go of discarded objects" do
      alive = survivors { |track| 30.times { pool.with { |it| track[it] && pool.discard_current_connection } } }
      expect(alive).to be < 5
    end
  end
end
