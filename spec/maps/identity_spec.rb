# frozen_string_literal: true

require "objspace"

# From Ruby 4.0 an object's id is one of its fields. Adding it to a full object moves the others, which
# crashes a Ractor that is reading them.
RSpec.describe "an object that Holdfast shares", if: RUBY_VERSION >= "4.0" do
  let(:kind) do
    Class.new do
      attr_reader :inner, :number

      def initialize(inner = nil)
        @inner = inner
        @number = 1
        @last = nil
      end
    end
  end

  def layout(object) = ObjectSpace.dump(object).scan(/"(?:shape_id|embedded)":\w+/)

  def expect_settled(*objects)
    objects.each { |object| expect { object.hash }.not_to(change { layout(object) }) }
  end

  def stored(value) = Holdfast::Atom.new(value).value

  def pushed(value) = Holdfast::Queue.new.push(value).pop

  it "keeps its fields in place when a stored copy is asked for its hash" do
    copy = stored([kind.new(kind.new)]).first
    expect_settled(copy.inner, copy)
  end

  it "does so as a frozen original that goes by reference" do
    [method(:stored), method(:pushed), ->(it) { pushed([it]) }].each do |share|
      share.call(outer = kind.new(kind.new.freeze).freeze)
      expect_settled(outer.inner, outer)
    end
  end

  it "does so inside a Set, as a Hash's default, and beside a Time with variables" do
    holders = [->(it) { Set.new.compare_by_identity.add(it).freeze }, ->(it) { Hash.new(it).freeze }]
    holders.each do |holder|
      pushed(holder.call(object = kind.new.freeze))
      expect_settled(object)
    end
    expect_settled(stored([kind.new, Time.now.tap { _1.instance_variable_set(:@note, 1) }]).first)
  end

  it "does so when a long cycle leads back to it before the walk has reached it" do
    late = kind.new.freeze
    root = []
    root << 200.times.reduce(root) { |inner, _| [inner].freeze } << late
    pushed(root.freeze)
    expect_settled(late)
  end

  it "does so in a deep value that is shareable only in part" do
    deep = 200.times.reduce(bottom = kind.new.freeze) { |inner, _| [inner].freeze }
    pushed([deep, +"unshareable"].freeze)
    expect_settled(bottom)
  end

  it_in_child "does so as a part of a key, whose hash is asked for first" do
    Ractor.new { sleep }
    wrapper = Class.new(kind) { def hash = inner.hash }
    [->(it) { it }, wrapper.method(:new), ->(it) { [1, { a: Samples::Point.new(it) }] }].each do |key_with|
      Holdfast::Map.new[key_with.call(outer = kind.new(kind.new.freeze).freeze)]
      expect_settled(outer.inner)
    end
  end

  it "isn't looked for in a collection that a key's own hash may never read" do
    record = Struct.new(:id, :rows) { def hash = id.hash }
    unread = kind.new.freeze
    Holdfast::Map.new.key?(record.new(1, [unread]))
    expect(ObjectSpace.dump(unread)).not_to include('"shareable":true')
  end

  it "does so as the receiver of a Method", if: RUBY_VERSION >= "4.1" do
    pushed((receiver = kind.new.freeze).method(:number).freeze)
    expect_settled(receiver)
  end

  it "does so as what a kept block captures, or as its self" do
    [Holdfast::Map, Holdfast::Pool].each do |keeper|
      captured, receiver = Array.new(2) { kind.new.freeze }
      receiver.instance_exec { keeper.new { captured } }
      expect_settled(captured, receiver)
    end
  end

  it_in_child "can be read by one Ractor while another asks for its hash" do
    map = Holdfast::Map.new
    map[0] = kind.new
    reader = Ractor.new(map) { |map| map[0].number == 1 or raise "damaged" until map[:done] }
    200_000.times { map.put(0, kind.new).hash }
    map[:done] = true
    value_of(reader)
  end
end
