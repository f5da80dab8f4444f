# frozen_string_literal: true

RSpec.describe "a seeded random item" do
  seeds = 0...Integer(ENV.fetch("HOLDFAST_SEEDS", 400))

  def differences(pairs)
    pairs.filter_map { |seed, item, copy| Likeness.new.difference(item, copy)&.then { |text| "seed #{seed}: #{text}" } }
  end

  def items(seeds) = seeds.to_h { |seed| [seed, RandomItem.new(seed).build] }

  it "is like its original after peek and after pop" do
    pairs = items(seeds).flat_map do |seed, item|
      queue = Holdfast::Queue.new << item
      [[seed, item, queue.peek], [seed, item, queue.pop]]
    end
    expect(differences(pairs).first(5)).to eq([])
  end

  it_in_child "is like its original after a trip through another Ractor, in batches and with compaction" do
    originals = items(seeds)
    there, back = Array.new(2) { Holdfast::Queue.new }
    there.push_all(originals.values)
    compact
    in_ractor(there, back) { |there, back| back.push_all(there.pop_many(16)) until there.empty? }
    collect
    expect(differences(originals.zip(drain(back)).map { |(seed, item), copy| [seed, item, copy] }).first(5)).to eq([])
  end

  it_in_child "is like its original under GC.stress" do
    originals = items(0...6)
    age
    pairs = originals.map { |seed, item| [seed, item, under_gc_stress(0x01) { through_queue(item) }] }
    expect(differences(pairs)).to eq([])
  end

  it "is told from a copy that is wrong" do
    text = +"text"
    wrong = {
      [text] => [text], [text, text] => [+"text", +"text"], [+"a"] => ["a".b], [+"b"].freeze => [+"b"],
      ["frozen"] => ["frozen".dup.freeze], Hash.new(1) => {}, with_ivars(Object.new, a: 1) => Object.new
    }
    expect(differences(wrong.map { |item, copy| [0, item, copy] }).size).to eq(7)
  end
end
