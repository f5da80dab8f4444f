# frozen_string_literal: true

RSpec.describe "a parcel's memory" do
  let(:queue) { Holdfast::Queue.new }

  it "is not reused while the queue still has the parcel, whatever its size" do
    damaged = [*0..600, *4050..4100, 70_000, 1 << 20, 5 << 20].reject do |size|
      (queue << ("a" * size)).peek
      queue << ("b" * size)
      [queue.pop, queue.pop] == ["a" * size, "b" * size]
    end
    expect(damaged).to eq([])
  end

  it "serves large items of any length, one after another and in one batch" do
    random = Random.new(1)
    items = Array.new(200) { Array.new(random.rand(1..3)) { random.bytes(random.rand(2**random.rand(8..17))) } }
    expect(items.count { |item| queue.push(item).pop != item }).to eq(0)
    queue.push_all(items)
    expect(drain(queue) == items).to be(true)
  end

  it "has little slack, even where a larger item was before" do
    require "objspace"
    queue.push("a" * 350_000).pop
    expect(ObjectSpace.memsize_of(queue << ("b" * 100_000))).to be_between(100_000, 115_000)
  end

  it "is given back once large items are popped, but for a few megabytes" do
    expect(Integer(ruby!("-rholdfast", "-e", <<~RUBY))).to be_between(-110_000_000, -85_000_000)
      queue = Holdfast::Queue.new
      100.times { queue << "x" * 1_000_000 }
      GC.start
      GC.disable
      ballast = "x" * 200_000_000
      before = GC.stat(:malloc_increase_bytes)
      queue.clear << 1
      p GC.stat(:malloc_increase_bytes) - before
    RUBY
  end

  it_in_child "goes round between Ractors with nothing of one item in the next" do
    items = Array.new(20_000) { |number| (number % 10).to_s * (number % 10 == 7 ? number : number % 530) }
    there, back = Array.new(2) { Holdfast::SizedQueue.new(100) }
    Ractor.new(there, back) { |there, back| there.each { |item| back << item } }
    background { items.each { |item| there << item } }
    expect(items.count { |item| back.pop != item }).to eq(0)
  end
end
