# frozen_string_literal: true

# Builds an item from a seed: nested, with shared parts, cycles, and frozen parts at every level.
class RandomItem
  ENCODINGS = %w[UTF-8 BINARY US-ASCII ISO-8859-1 Shift_JIS UTF-16LE].freeze
  LENGTHS = [0, 1, 7, 23, 24, 127, 128, 255, 256, 700].freeze
  SCALARS = [nil, true, false, 0, -1, 127, 128, 2**31, (2**62) - 1, -(2**62), 2**62, 2**200, 0.0, -0.0, 1.5, 1e300,
             Float::NAN, Float::INFINITY, 2/3r, 1i, :symbol, Comparable, String, 1..2, /literal/].freeze
  LEAVES = %i[scalar scalar string string symbol earlier time range].freeze
  BRANCHES = %i[array array table table struct object set data].freeze

  def initialize(seed)
    @random = Random.new(seed)
    @made = []
  end

  def build = send(pick(BRANCHES), 4)

  private

  def pick(choices) = choices.sample(random: @random)

  def one_in(count) = @random.rand(count).zero?

  def several(&) = Array.new(one_in(25) ? 20 : @random.rand(5), &)

  def value(depth) = depth.zero? || one_in(2) ? send(pick(LEAVES)) : send(pick(BRANCHES), depth - 1)

  # The object can be picked by #earlier while it is filled, which makes cycles.
  def make(object, depth = 0)
    @made << object
    yield object if block_given?
    object.instance_variable_set(pick(%i[@a @b]), value(depth)) if one_in(8)
    object.extend(Samples::Tagged) if one_in(20)
    one_in(5) ? object.freeze : object
  end

  def kind(plain, subclass) = one_in(6) ? subclass : plain

  def scalar = pick(SCALARS)

  def symbol = :"symbol_#{@random.rand(1000)}"

  def earlier = pick(@made)

  def text = @random.bytes(pick(LENGTHS)).force_encoding(pick(ENCODINGS))

  # Not String.new(text): on Ruby 3.1 compaction damages such a copy of 23 bytes of UTF-16, with no
  # extension loaded.
  def string
    bytes = kind(String, Samples::Text).new << @random.bytes(pick(LENGTHS))
    make(bytes.force_encoding(pick(ENCODINGS)))
  end

  def time = Time.at(@random.rand(2**32), @random.rand(10**9), :nsec, in: pick(%w[UTC +09:00 -03:30]))

  def range = Range.new(+"a", pick([+"z", "z", nil]), one_in(2))

  # Its hash never changes, as a key's must not.
  def key = pick([scalar, symbol, text, [text, scalar], Samples::Point.new(text, 1), Samples::Plain.new])

  def array(depth) = make(kind(Array, Samples::List).new, depth) { |list| several { list << value(depth) } }

  def table(depth)
    make(kind(Hash, Samples::Table).new, depth) do |table|
      table.compare_by_identity if one_in(5)
      table.default = value(depth) if one_in(5)
      several { table[table.compare_by_identity? ? value(depth) : key] = value(depth) }
    end
  end

  def set(depth)
    make(kind(Set, Samples::Bag).new, depth) do |set|
      set.compare_by_identity if one_in(5)
      several { set << key }
    end
  end

  def struct(depth)
    make(Samples::Point.new, depth) { |point| point.members.each { |member| point[member] = value(depth) } }
  end

  def object(depth)
    make(Samples::Plain.new, depth) do |object|
      several { |index| object.instance_variable_set(:"@field#{index}", value(depth)) }
    end
  end

  def data(depth)
    return struct(depth) unless defined?(Samples::Pair)

    Samples::Pair.new(value(depth), value(depth)).tap { |pair| @made << pair }
  end
end
