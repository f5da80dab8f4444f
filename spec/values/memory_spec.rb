# frozen_string_literal: true

# Each example drops 200 MB or more, and makes too few objects to start a GC by their number.
RSpec.describe "the memory that Holdfast holds" do
  # The most of the block's results that were in memory at once, as a share of them all.
  def share_in_memory(count, &make)
    GC.start
    alive = ObjectSpace::WeakMap.new
    Array.new(count) { |number| alive[number] = make.call and alive.size }.max.fdiv(count)
  end

  def beside_a_ractor
    done = Holdfast::Latch.new
    other = Ractor.new(done, &:wait)
    yield
  ensure
    done.count_down
    value_of(other)
  end

  # What the block adds to the bytes that Ruby counts toward its next GC.
  def counted
    GC.start
    GC.disable
    before = GC.stat(:malloc_increase_bytes)
    yield
    GC.stat(:malloc_increase_bytes) - before
  ensure
    GC.enable
  end

  let(:megabyte) { "x" * 1_000_000 }

  { "alone" => :tap, "beside another Ractor" => :beside_a_ractor }.each do |where, setting|
    context "when the program runs #{where}" do
      define_method(:expect_level) do |count, &make|
        send(setting) { expect(share_in_memory(count, &make)).to be < 0.6 }
      end

      it_in_child "brings on the GC that frees dropped queues" do
        expect_level(400) { Holdfast::Queue.new << megabyte }
      end

      # These grow old, and Ruby's limit for old objects depends on all that a process has done, so it is a new one.
      it "does so for queues that were all made beforehand" do
        expect(Float(ruby!("-rholdfast", "-e", <<~RUBY))).to be < 0.6
          #{"Ractor.new { Ractor.receive }" if setting == :beside_a_ractor}
          megabyte = "x" * 1_000_000
          queues = Array.new(400) { Holdfast::PriorityQueue.new }
          GC.start
          alive = ObjectSpace::WeakMap.new
          p Array.new(400) { |number| alive[number] = queues.delete_at(-1) << megabyte and alive.size }.max.fdiv(400)
        RUBY
      end

      it_in_child "does so for queues of small parcels" do
        items = Array.new(2500) { "x" * 400 }
        expect_level(400) { Holdfast::Queue.new.tap { |queue| queue.push_all(items) } }
      end

      it_in_child "frees the values that an Atom or a Map has replaced" do
        atom = Holdfast::Atom.new
        map = Holdfast::Map.new
        expect_level(400) { atom.set(megabyte) }
        expect_level(400) { map.put(:key, { text: megabyte }) }
      end

      it_in_child "frees the frozen items that were popped" do
        queue = Holdfast::Queue.new
        expect_level(400) { queue.push(("x" * 1_000_000).freeze).pop }
      end
    end
  end

  it "counts a container's own tables" do
    { Holdfast::Queue.new => :push, Holdfast::PriorityQueue.new => :push,
      Holdfast::Map.new => :increment, Holdfast::Cache.new(300_000) => :increment }.each do |container, add|
      expect(counted { 300_000.times { |number| container.public_send(add, number) } }).to be > 300_000 * 8
    end
  end

  it "counts nothing for parcels that have been popped" do
    queue = Holdfast::Queue.new
    expect(counted { 100.times { queue.push(megabyte).pop.clear } }).to be < 10_000_000
  end

  it_in_child "starts no GC while that is disabled" do
    beside_a_ractor do
      GC.disable
      expect { 200.times { Holdfast::Queue.new << megabyte } }.not_to change(GC, :count)
    end
  end
end
