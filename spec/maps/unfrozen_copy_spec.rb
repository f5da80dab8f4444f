# frozen_string_literal: true

require "date"
require "singleton"

RSpec.describe "the copy that edit yields" do
  def copy_of(value) = Holdfast::Atom.new(value).edit { |copy| break copy }

  def shared(value) = Ractor.make_shareable(value)

  it "is unfrozen for every kind that can change" do
    plain = Samples::Plain.new.tap { _1.instance_variable_set(:@list, [+"a"]) }
    [+"a", [1], { a: 1 }, Set[1], Samples::Text.new("a"), Samples::List[1], Samples::Table[1, 2], Time.at(1),
     Samples::Point.new(1, 2), Date.new(2020, 1, 2), IOError.new("a"), [].extend(Samples::Tagged)].each do |value|
      expect(copy_of([value]).first).to eq(value).and be_a(value.class).and have_attributes(frozen?: false)
    end
    expect(copy_of(plain).instance_variable_get(:@list).first).not_to be_frozen
    expect(copy_of(Samples::Hooked.new([+"a"])).payload.first).not_to be_frozen
    expect(copy_of(Hash.new([])).default).not_to be_frozen
  end

  it "keeps the very objects that are nothing but their identity, or have no copy" do
    one = Class.new { include Singleton }.instance.freeze
    speaker = Samples::Plain.new.tap { |object| def object.speak = 1 }.freeze
    kept = shared([:a, 2**70, 1r, 1..2, /a/, String, Object.new, one, speaker, Holdfast::Map.new,
                   nil.instance_exec { proc {} }])
    expect(copy_of(kept).zip(kept)).to all(satisfy { |copy, original| copy.equal?(original) })
  end

  it "keeps a Data frozen, with members that aren't", if: RUBY_VERSION >= "3.2" do
    expect(copy_of(Samples::Pair.new([], 1))).to be_frozen.and have_attributes(left: have_attributes(frozen?: false))
  end

  it "keeps keys frozen and findable, by identity too" do
    owner = Samples::Plain.new.freeze
    name = "name"
    table = { owner => [owner], "text" => "text", [1] => {}.compare_by_identity.tap { _1[name] = 1 } }
    copy = copy_of(table)
    expect([copy.keys.all?(&:frozen?), copy["text"].frozen?, copy[[1]][name]]).to eq([true, false, 1])
    expect(copy.fetch(copy[owner].first)).to eq([owner])
  end

  it "has a part of its own for each use of a frozen literal, and keeps cycles" do
    empty = [].freeze
    copy = copy_of(["a", "a", empty, empty].tap { |list| list << list } * 10)
    copy[0] << "b"
    copy[2] << 1
    expect([copy[1], copy[3], copy[4][4]]).to match(["a", [], be(copy[4])])
  end

  it "is equal to the original and can be changed throughout, for seeded trees" do
    tree = lambda do |random, depth|
      parts = Array.new(depth.zero? ? 0 : random.rand(12)) { tree.call(random, depth - 1) }
      [parts, parts.each_with_index.to_h { |part, key| [key.to_s, part] }, "leaf", ""].sample(random:)
    end
    100.times do |seed|
      original = shared(tree.call(Random.new(seed), 3))
      copy = copy_of(original)
      expect(copy).to eq(original), "seed #{seed}"
      parts = [copy]
      parts.each { |part| parts.concat(part.is_a?(Hash) ? part.values : part) unless part.is_a?(String) }
      expect([parts.count(&:frozen?), parts.uniq(&:object_id).size]).to eq([0, parts.size]), "seed #{seed}"
    end
  end

  it "is made again if an Atom's value was replaced meanwhile" do
    atom = Holdfast::Atom.new([])
    stored = atom.edit { |list| (atom.value = [1] if list.empty?).then { list << 2 } }
    expect(stored).to eq([1, 2]).and be(atom.value).and be_frozen
    expect { atom.edit }.to raise_error(LocalJumpError)
  end
end
