# frozen_string_literal: true

require "objspace"

RSpec.describe "an item that is pushed and popped" do
  def expect_copied(item) = through_queue(item).tap { |copy| expect(copy).to be_a_copy_of(item) }

  context "when shareable" do
    it "is the same object" do
      items = [nil, true, false, 1, 2**100, 1.5, 1e300, 1/3r, :symbol, "frozen", 1..2, /literal/, String, Kernel,
               Object.new.freeze, Ractor.make_shareable({ list: [+"text"] }), Holdfast::Queue.new, Ractor.current]
      items.each { |item| expect(through_queue(item)).to be(item) }
    end

    it "is the same object when deeply frozen, though Ruby was never asked" do
      item = [{ key: frozen_text(1) }.freeze].freeze
      expect(through_queue(item)).to be(item)
      inner = [frozen_text(2)].freeze
      expect(through_queue([inner]).first).to be(inner)
    end

    it "may be a Proc" do
      block = Ractor.make_shareable(nil.instance_eval { proc { 1 } })
      expect(through_queue([block]).first).to be(block)
    end
  end

  it "is copied at push, and left untouched" do
    item = { text: +"before" }
    queue = Holdfast::Queue.new << item
    item[:text] << " and after"
    item[:added] = 1
    expect(queue.pop).to eq(text: "before")
  end

  it_in_child "is separate in each Ractor" do
    there, back = Array.new(2) { Holdfast::Queue.new }
    ractor = Ractor.new(there, back) { |there, back| back << there.pop.tap { |text| 10_000.times { text << "b" } } }
    text = "start" * 300
    there << text
    10_000.times { text << "a" }
    expect([text, back.pop]).to eq(%w[a b].map { |letter| ("start" * 300) + (letter * 10_000) })
    value_of(ractor)
  end

  it "is copied if frozen only on the outside, and stays frozen" do
    expect(expect_copied([+"text"].freeze)).to be_frozen
    expect(expect_copied(with_ivars(+"text", note: +"mutable").freeze)).to be_frozen
  end

  it "keeps shared parts and cycles" do
    text = +"shared"
    item = { both: [text, text], point: Samples::Point.new(text) }
    item[:self] = item[:point].y = item
    copy = expect_copied(item)
    expect([copy[:self], copy[:point].y]).to all(be(copy))
  end

  it "doesn't blow up when each level holds the next twice" do
    copy = through_queue(200.times.reduce([]) { |inner, _| [inner, inner] })
    expect(copy.first.equal?(copy.last)).to be(true)
  end

  { String: -> { +"text" }, Array: -> { [1] }, Hash: -> { { a: 1 } }, Set: -> { Set[1] }, Object: -> { Object.new },
    Struct: -> { Samples::Point.new(1) }, Time: -> { Time.at(0) } }.each do |name, make|
    it "keeps the instance variables and modules of a #{name}" do
      copy = expect_copied(with_ivars(make.call, note: +"note", number: 1).extend(Samples::Tagged))
      expect(copy.tag).to eq(:tagged)
    end
  end

  [String, Array, Hash, Set, Object, Samples::Point].each do |parent|
    it "keeps an anonymous subclass of #{parent}, and calls none of its methods" do
      subclass = Class.new(parent)
      item = subclass.new
      %i[initialize initialize_copy dup clone instance_variable_set []= << push replace].each do |name|
        subclass.define_method(name) { |*| raise "#{name} was called" }
      end
      expect(through_queue(item)).to be_an_instance_of(subclass)
    end
  end

  it "keeps the order of the modules that it was extended with" do
    modules = Array.new(3) { Module.new }
    item = modules.reduce(Object.new, :extend)
    expect(through_queue(item).singleton_class.ancestors & modules).to eq(modules.reverse)
  end

  it "may have a singleton class with nothing in it" do
    expect_copied(Object.new.tap(&:singleton_class))
  end

  it "may be a BasicObject" do
    klass = Class.new(BasicObject) do
      attr_accessor :text
    end
    item = klass.new
    item.text = +"text"
    expect(through_queue([item]).first.text).to eq("text")
  end

  describe "a String" do
    it "keeps its bytes in every encoding, valid or not" do
      Encoding.list.each { |encoding| expect_copied("a\0\xFF\xFE".dup.force_encoding(encoding)) }
    end

    it "may be empty, huge, or a slice of another" do
      huge = Random.new(1).bytes(3_000_000)
      [+"", huge, huge[1000..], huge[5, 1000], +"héllo ✓"].each { |text| expect_copied(text) }
    end
  end

  describe "a Hash" do
    it "keeps its order, and finds its keys" do
      item = { 3 => 1, "text" => 2, [+"list"] => 3, Samples::Point.new(+"x") => 4, 1.0 => 5, 1 => 6 }
      expect(expect_copied(item).values_at(*item.keys)).to eq([1, 2, 3, 4, 5, 6])
    end

    it "may be large" do
      expect_copied((0...5000).to_h { |number| ["key #{number}", [number]] })
    end

    it "keeps its default" do
      expect(expect_copied(Hash.new(+"default"))[:missing]).to eq("default")
    end

    it "gains no default or identity mode from a module that extends it, at any size" do
      liar = Module.new do
        def default(*) = 5
        def compare_by_identity? = true
      end
      [1, 20].each do |size|
        copy = through_queue((1..size).to_h { |number| [number, number] }.extend(liar))
        truth = %i[default compare_by_identity?].map { |name| Hash.instance_method(name).bind_call(copy) }
        expect([copy.size, copy.default, *truth]).to eq([size, 5, nil, false])
      end
    end

    it "keeps a shareable default proc" do
      block = Ractor.make_shareable(nil.instance_eval { proc { |_, key| key * 2 } })
      expect(through_queue(Hash.new(&block))[21]).to eq(42)
    end

    it "can find each key, whatever its kind and the Hash's size" do
      keys = [->(it) { it }, ->(it) { :"key_#{it}" }, ->(it) { "key #{it}".freeze }, ->(it) { [it] }]
      keys.product([1, 2, 8, 9, 40]) do |key, size|
        item = Array.new(size) { [key[_1], _1] }.to_h
        expect(through_queue(item).values_at(*item.keys)).to eq(item.values)
      end
    end

    it "can find each key if the Hash shrinks while it is copied" do
      (1..9).each do |left|
        # Only a Hash with a default is asked anything on every Ruby.
        item = Hash.new(false).update((1..40).to_h { [_1, _1] })
        shrink = TracePoint.new(:c_return) do |call|
          item.select! { |key, _| key <= left } if call.method_id == :compare_by_identity?
        end
        expect(shrink.enable { through_queue(item) }.values_at(*1..9) - [false]).to eq([*1..left])
      end
    end

    it "keeps identity mode, with keys that are equal" do
      item = {}.compare_by_identity
      2.times { |number| item[+"key"] = number }
      expect(expect_copied(item).values).to eq([0, 1])
    end

    it "finds a key that refers back to it" do
      owner = Struct.new(:table, :name) do
        def hash = name.hash
        def eql?(other) = name == other.name
      end
      key = owner.new({}, +"name")
      key.table[key] = 1
      copy = through_queue(key)
      expect(copy.table[copy]).to eq(1)
    end
  end

  it "may be a Struct with keyword_init" do
    expect_copied(Struct.new(:name, keyword_init: true).new(name: +"name"))
  end

  it "may be a Data, whose initialize isn't run again", if: RUBY_VERSION >= "3.2" do
    klass = Data.define(:text) { def initialize(text:) = super(text: "#{text}!") }
    expect(expect_copied(klass.new("once"))).to have_attributes(text: "once!", frozen?: true)
  end

  it "may be a Set" do
    expect(expect_copied(Set[1, [+"list"], Set[2]])).to include(1, ["list"], Set[2])
    expect(expect_copied(Set.new.compare_by_identity << [] << []).size).to eq(2)
  end

  it "may be a Range" do
    [+"a"..+"z", +"a"...+"z", +"a".., ..+"z", [1]..[2], Samples::Span.new(1, 2)].each do |range|
      expect(expect_copied(range)).to eq(range)
    end
  end

  nestings = {
    Array: [->(inner) { [inner] }, :first.to_proc],
    Hash: [->(inner) { { inner: } }, ->(outer) { outer[:inner] }],
    Struct: [->(inner) { Samples::Point.new(inner) }, :x.to_proc],
    Object: [->(inner) { Object.new.tap { |outer| outer.instance_variable_set(:@inner, inner) } },
             ->(outer) { outer.instance_variable_get(:@inner) }]
  }
  nestings.each do |name, (wrap, unwrap)|
    it_in_child "may be a #{name} 100,000 deep, on a Fiber's small stack" do
      item = 100_000.times.reduce(+"core") { |inner, _| wrap.call(inner) }
      copy = Fiber.new { (Holdfast::Queue.new << item << item).then { |queue| queue.pop.tap { queue.clear } } }.resume
      expect(100_000.times.reduce(copy) { |outer, _| unwrap.call(outer) }).to eq("core")
    end
  end

  it_in_child "arrives or raises SystemStackError when frozen and very deep" do
    queue = Holdfast::Queue.new
    item = 200_000.times.reduce(nil) { |inner, _| [inner].freeze }
    begin
      queue << item
      expect(200_000.times.reduce(queue.pop) { |outer, _| outer.first }).to be_nil
    rescue SystemStackError
      expect(queue).to be_empty
    end
  end

  describe "while it waits" do
    let(:queue) { Holdfast::Queue.new }

    it_in_child "takes no room in Ruby's heap" do
      GC.start
      before = GC.stat(:heap_live_slots)
      20_000.times { |id| queue << { id:, text: +"text", list: [id] } }
      GC.start
      expect(GC.stat(:heap_live_slots) - before).to be < 2000
    end

    it "counts in ObjectSpace.memsize_of" do
      100.times { queue << ("x" * 10_000) }
      expect(ObjectSpace.memsize_of(queue)).to be_between(1_000_000, 2_000_000)
      drain(queue)
      expect(ObjectSpace.memsize_of(queue)).to be < 100_000
    end
  end
end
