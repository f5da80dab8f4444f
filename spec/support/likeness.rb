# frozen_string_literal: true

require "set"

# Compares a copy with its original, part by part: shareable parts must be the same objects, and
# the others new objects that are alike and are shared in the same pattern.
class Likeness
  def initialize
    @copies = {}.compare_by_identity
    @originals = {}.compare_by_identity
  end

  # A description of the first difference, or nil.
  def difference(original, copy)
    pending = [[original, copy, "item"]]
    until pending.empty?
      original, copy, path = pending.pop
      known = @copies.key?(original) || Ractor.shareable?(original)
      problem = known ? identity_problem(original, copy) : first_sight_problem(original, copy)
      return "#{path} (#{original.class}): #{problem}" if problem
      next if known

      parts(original).zip(parts(copy)).each_with_index { |pair, index| pending << [*pair, "#{path}/#{index}"] }
    end
  end

  private

  def identity_problem(original, copy)
    "should be the same object, but is #{copy.inspect}" unless @copies.fetch(original, original).equal?(copy)
  end

  def first_sight_problem(original, copy)
    return "was passed by reference" if original.equal?(copy)
    return "was merged with another part" if @originals.key?(copy)

    @copies[original] = copy
    @originals[copy] = original
    expected = traits(original) << lookups(original, original: true)
    actual = traits(copy) << lookups(copy)
    "#{expected} became #{actual}" unless expected == actual
  end

  def traits(object)
    [object.class, object.frozen?, object.is_a?(Samples::Tagged), ivars(object), parts(object).size, details(object)]
  end

  def details(object)
    case object
    when String then [object.b, object.encoding, object.valid_encoding?]
    when Hash, Set then object.compare_by_identity?
    when Range then object.exclude_end?
    when Time then [object.to_r, object.utc_offset, object.utc?]
    end
  end

  # Whether a table finds each of its keys. An original that compares by identity stands for one that
  # does: on Ruby 4.0.0 such a Set finds none once compaction has moved them.
  def lookups(table, original: false)
    return unless table in Hash | Set

    keys = table.is_a?(Hash) ? table.keys : table.to_a
    keys.map { |key| (original && table.compare_by_identity?) || table.include?(key) }
  end

  def parts(object) = contents(object) + ivars(object).map { |name| object.instance_variable_get(name) }

  def contents(object)
    case object
    when Hash then [object.default, *object.to_a.flatten(1)]
    when Array, Set, Struct then object.to_a
    when Range then [object.begin, object.end]
    else object.respond_to?(:deconstruct_keys) && !object.is_a?(Time) ? object.deconstruct_keys(nil).values : []
    end
  end

  # Before Ruby 4.0 a Set keeps its members in @hash.
  def ivars(object) = object.instance_variables.sort - (object.is_a?(Set) ? [:@hash] : [])
end

RSpec::Matchers.define :be_a_copy_of do |original|
  match { |copy| (@difference = Likeness.new.difference(original, copy)).nil? }
  failure_message { @difference }
end
