# frozen_string_literal: true

RSpec.describe "Holdfast::Pool and fork" do
  # Each object is an Array that holds its serial number. Its finalizer and its `close` write that down.
  pools = Module.new do
    note = Struct.new(:log, :number) { def call(_id) = log << number }
    connection = Class.new(Array) { def close = last << :closed }
    const_set(:Note, note)
    const_set(:Connection, connection)

    def self.build(log, built = Holdfast::Counter.new, **options)
      Holdfast::Pool.new(timeout: 0, **options) do
        self::Connection[built.increment, log].tap do |object|
          ObjectSpace.define_finalizer(object, self::Note.new(log, object.first).freeze)
        end
      end
    end

    # Has `count` threads hold an object at once, and gives the numbers.
    def self.use(pool, count)
      count.zero? ? [] : pool.with { |object| [object.first, *Thread.new { use(pool, count - 1) }.value] }
    end
  end

  let!(:log) { Holdfast::Queue.new }

  # The control shows that an object which nobody keeps would have been finalized.
  define_method(:expect_none_finalized) do
    control = Holdfast::Queue.new
    off_stack { 20.times { pools.build(control).with { nil } } }
    wait_until { collect.then { !control.empty? } }
    3.times { collect }
    compact
    expect(log.to_a).to eq([])
  end

  it_in_child "never finalizes the parent's objects in a child, or in its child" do
    pool = pools.build(log)
    off_stack { pools.use(pool, 3) }
    asleep { pool.with { sleep } }
    in_child do
      expect(pools.use(pool, 1)).to eq([4])
      expect_none_finalized
      in_child { pool.with { expect_none_finalized } }
    end
  end

  it_in_child "doesn't finalize them when the child drops the pool" do
    all = []
    off_stack { 10.times { pools.use(all.push(pools.build(log)).last, 1) } }
    in_child { all.clear && expect_none_finalized }
  end

  it_in_child "doesn't finalize those of another Ractor, which the fork ends" do
    ready = Holdfast::Queue.new
    off_stack do
      Ractor.new(pools, log, ready) do |pools, log, ready|
        all = Array.new(10) { pools.build(log).tap { |pool| pool.with { nil } } }
        ready.push(true) && Holdfast::Latch.new.wait && all
      end
    end
    ready.pop
    in_child { expect_none_finalized }
  end

  it_in_child "goes on lending them with auto_reload_after_fork: false, but not one that a thread was using" do
    pool = pools.build(log, auto_reload_after_fork: false)
    asleep { pool.with { sleep } }
    pools.use(pool, 2)
    pool.with { in_child { expect(pools.use(pool, 3)).to eq([2, 3, 4]) } }
  end

  describe ".after_fork" do
    it_in_child "checks in, closes and replaces this process's objects, unless the pool is not to reload" do
      reloaded, kept = [true, false].map { |choice| pools.build(log, auto_reload_after_fork: choice) }
      held = [reloaded, kept].map(&:checkout)
      expect(Holdfast::Pool.after_fork).to be_nil
      expect([log.to_a, reloaded.checkout.first, kept.checkout]).to eq([[:closed], 2, held.last])
    end

    it_in_child "closes nothing of the parent's" do
      pool = pools.build(log).tap { |it| pools.use(it, 2) }
      in_child do
        Holdfast::Pool.after_fork
        expect([log.to_a, pools.use(pool, 1)]).to eq([[], [3]])
      end
    end
  end
end
