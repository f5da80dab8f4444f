# frozen_string_literal: true

require "date"
require "singleton"
require "uri"

RSpec.describe "a stored value" do
  def stored(value) = Holdfast::Atom.new(value).value

  def shareable = satisfy("be shareable") { |value| Ractor.shareable?(value) }

  it "is the object itself if that is shareable" do
    [1, 2**70, 1e300, :a, "frozen #{rand}".freeze, ["a"].freeze, String, Holdfast::Queue.new].each do |value|
      expect(stored(value)).to be(value)
    end
  end

  it "is a String's own bytes and encoding, whatever happens to the original" do
    ["", "é", "\xFF".b, "é".encode("UTF-16LE"), "x" * 5000, ("y" * 5000)[100..]].map(&:dup).each do |text|
      before = text.dup
      copy = stored(text)
      text.replace("changed")
      expect(copy).to eql(before).and have_attributes(encoding: before.encoding).and shareable
    end
  end

  it "keeps a String's class and instance variables, frozen or not" do
    [+"a", Samples::Text.new("a")].each do |text|
      text.instance_variable_set(:@notes, notes = [])
      [stored(text), stored(text.freeze)].each do |copy|
        expect(copy).to be_an_instance_of(text.class).and shareable
        expect([copy.instance_variable_get(:@notes), notes.frozen?]).to eq([[], false])
      end
    end
  end

  it_in_child "keeps a String's instance variables, however many names Strings have had" do
    names = Array.new(30) { |number| :"@name#{number}" }
    copies = names.map { |name| stored((+"a").tap { |text| text.instance_variable_set(name, 1) }) }
    expect(copies.flat_map(&:instance_variables)).to eq(names)
  end

  it "is equal to the original and shareable, for the common kinds" do
    [Time.now, Time.now.utc, Time.at(1, in: "+02:00"), Date.new(2020, 1, 2), Set[[1]], Regexp.new("a+", 1),
     Range.new(+"a", +"z"), Samples::Point.new([], +""), URI("https://example.com/a?b"),
     Hash.new([]).update([1] => [2]), IOError.new(+"broken")].each do |value|
      expect { expect(stored(value)).to eq(value).and shareable }.not_to change(value, :frozen?)
    end
  end

  it "keeps the instance variables of a Date, and of a Set however deep" do
    noted = ->(value) { value.tap { value.instance_variable_set(:@note, [+"a"]) } }
    expect(stored(noted[Date.new(2020, 1, 2)]).instance_variable_get(:@note)).to eq(["a"]).and shareable
    deep = stored(50_000.times.reduce(noted[Set[1]]) { |inner, _| [inner] })
    expect(Enumerator.produce(deep, &:first).find { _1.is_a?(Set) }).to eq(Set[1]).and shareable
  end

  it "may be an exception that was raised" do
    [-> { nil.missing }, -> { Samples::Missing }, -> { { a: [] }.fetch(:b) }, -> { Integer("x") }].each do |failing|
      expect(&failing).to raise_error do |error|
        expect(stored(error)).to be_a(error.class).and have_attributes(backtrace: error.backtrace).and shareable
      end
    end
  end

  it "keeps cycles and shared parts" do
    part = +"part"
    copy = stored([part, part].tap { |list| list << { list: } })
    expect([copy[0], copy[2][:list]]).to match([be(copy[1]), be(copy)])
  end

  it "may be nested deeper than the stack" do
    copy = stored(100_000.times.reduce([]) { |inner, _| [inner] })
    expect(Enumerator.produce(copy, &:first).take_while(&:itself).count(&:frozen?)).to eq(100_001)
  end

  it "is frozen by its class's own freeze, which may add to it" do
    kind = Struct.new(:words, :sentence) do
      def freeze
        self.sentence ||= words.join(" ")
        super
      end
    end
    original = kind.new(%w[a b])
    expect(stored(original)).to have_attributes(sentence: "a b").and shareable
    expect(original).to have_attributes(sentence: nil, frozen?: false)
  end

  it "freezes nothing of the program's that a Marshal hook puts in" do
    log = [+"line"]
    kind = Class.new do
      attr_reader :log

      def marshal_dump = nil
      define_method(:marshal_load) { |_| @log = log }
    end
    expect(stored(kind.new)).to have_attributes(log: ["line"]).and shareable
    expect([log, log.first]).to all(satisfy { |object| !object.frozen? })
  end

  it "is never a second instance of a Singleton" do
    [Object, Hash].map { |kind| Class.new(kind) { include Singleton } }.each do |kind|
      one = kind.instance
      expect { stored([one]) }.to raise_error(TypeError, /at \[0\] to store it; there can be only one/)
      finder = Class.new { define_method(:marshal_load) { |_| @one = one } }
      finder.define_method(:marshal_dump) { nil }
      expect { stored(finder.new) }.to raise_error(TypeError)
      expect(one).not_to be_frozen
      expect(stored([Ractor.make_shareable(one)]).first).to be(one)
    end
  end

  it "may be a frozen OpenStruct", if: Gem.find_files("ostruct").any? do
    require "ostruct"
    original = OpenStruct.new(a: +"x", hooked: Samples::Hooked.new([])).freeze # rubocop:disable Style/OpenStructUse
    expect(stored(original)).to have_attributes(a: "x").and shareable
    expect(original.a).not_to be_frozen
  end

  it "doesn't freeze the program's own time zone" do
    zone = Struct.new(:name) { %i[utc_to_local local_to_utc].each { |way| define_method(way) { _1 } } }.new("Zone")
    time = Class.new(Time) { define_singleton_method(:find_timezone) { |_| zone } }.at(0, in: zone)
    expect(stored(time)).to have_attributes(to_i: 0, zone:).and shareable
    expect(zone).not_to be_frozen
  end

  it "is refused, with the reason, if it can't be copied or shared" do
    { { on: [proc {}] } => /can't copy Proc at \[:on\]\[0\] to store it/, [$stdin] => /IO at \[0\].*one owner/,
      [Mutex.new] => /can't copy Thread::Mutex/, Hash.new { 1 } => /default_proc/ }.each do |value, message|
      expect { stored(value) }.to raise_error(TypeError, message)
      expect(value).not_to be_frozen
    end
    expect { stored(Random.new) }.to raise_error(TypeError, /can't store Random/)
  end

  it "is shareable for seeded random items, whose originals are untouched" do
    300.times do |seed|
      original = RandomItem.new(seed).build
      before = Holdfast::Queue.new([original]).pop
      expect(Ractor.shareable?(stored(original))).to be(true), "seed #{seed}"
      expect(Likeness.new.difference(original, before)).to be_nil, "seed #{seed}"
    end
  end
end
