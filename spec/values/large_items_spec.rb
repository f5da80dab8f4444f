# frozen_string_literal: true

# Sizes on both sides of those at which an item is packed in another way.
RSpec.describe "a large item" do
  it "may be an Array of immediates of any width and length" do
    [nil, true, 127, 128, 32_767, 32_768, (2**31) - 1, 2**31, -1, 1.5,
     :symbol].product([0, 1, 64, 256, 257, 1000]) do |last, size|
      list = Array.new(size) { |number| number % 100 } << last
      expect(through_queue([list, list.dup.freeze.dup])).to eq([list, list])
      expect(through_queue(list)).to eql(list)
    end
  end

  it "may be a buffer that is read into again, by a method that writes to shared bytes" do
    require "stringio"
    queue = Holdfast::Queue.new << (buffer = "a" * 5000)
    source = StringIO.new("b" * 5000)
    [buffer, queue.peek].each do |text|
      source.respond_to?(:pread) ? source.pread(5000, 0, text) : source.read(5000, text)
    end
    expect([buffer.count("b"), queue.pop.count("a")]).to eq([5000, 5000])
  end

  it "may have one object among many immediates" do
    [0, 63, 64, 999].each do |index|
      list = Array.new(1000, 1).tap { _1[index] = +"text" }
      expect(through_queue([list])).to be_a_copy_of([list])
    end
  end

  it "keeps the parts that appear twice, however many others there are" do
    random = Random.new(1)
    [5, 16, 17, 18, 3000].each do |size|
      parts = Array.new(size) { |number| [number.to_s, [number], { number: }][number % 3] }
      item = parts + parts.sample(5, random:) + [[+"late"]].flat_map { [_1, _1.first, _1] }
      expect(through_queue(item)).to be_a_copy_of(item)
    end
  end

  it "keeps the instance variables of its small parts" do
    item = [+"text", [1], +"", []].each { |part| with_ivars(part, note: +"note") }
    expect(through_queue(item)).to be_a_copy_of(item)
  end

  describe "a Set of many members" do
    it "is as it was at the push, for each reader" do
      queue = Holdfast::Queue.new << (set = Set.new(1..100))
      set << 0
      queue.peek << -1
      expect(queue.pop << 101).to eq(Set.new(1..101))
    end

    it "finds, adds and deletes as its original does, at any size" do
      members = [nil, true, :symbol, 1.5, -1, *(2..70_000)]
      [*14..17, *31..33, 64, 127, 128, 129, 255, 256, 257, 32_768, 70_000].each do |size|
        copy = through_queue(set = Set.new(members.first(size)))
        expect([copy.to_a == set.to_a, set.all? { copy.include?(_1) }, copy.include?(0)]).to eq([true, true, false])
        [set, copy].each { |it| it.subtract(members.first(9)).merge((-size..0).to_a).add("text") }
        expect(copy.to_a == set.to_a).to be(true)
      end
    end

    it "may have lost members, or be frozen round a variable" do
      sets = [[1], [50], [100], 1..95].map { |gone| Set.new(1..100).subtract(gone) }
      sets << Set.new(1..1000).clear.merge(1..3) << with_ivars(Set.new(1..100), note: +"note").freeze
      expect(through_queue(sets + sets)).to be_a_copy_of(sets + sets)
    end

    it "keeps its shareable members alive" do
      queue = Holdfast::Queue.new
      Heap.off_stack { queue << Set.new(1..100).merge(Array.new(20) { Heap.frozen_text(_1) }) }
      Heap.collect
      expect(queue.pop.grep(String)).to eq(Array.new(20) { Heap.frozen_text(_1) })
    end

    it "copies a member that isn't shareable, and keeps its identity mode and its variables" do
      [Set.new(1..100) << [+"list"], with_ivars(Set.new(1..100).compare_by_identity, note: +"note")].each do |set|
        expect(through_queue(set)).to be_a_copy_of(set)
      end
    end
  end
end
