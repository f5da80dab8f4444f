# frozen_string_literal: true

require "set"

RSpec.describe "a copy whose Hash keys are part of a cycle" do
  let(:queue) { Holdfast::Queue.new }
  let(:node) do
    Class.new do
      attr_reader :id, :edges

      def initialize(id, edges, extra)
        @id = id
        @edges = edges
        @extra = extra
      end

      def hash = id.hash
      def eql?(other) = id == other.id
    end
  end

  { "a Time" => -> { Time.now }, "marshal_load" => -> { Random.new(1) }, "a Range" => -> { Range.new(+"a", +"b") } }
    .each do |name, extra|
    it "finds every key, though #{name} is rebuilt before the keys are whole" do
      first, second, third = (1..3).map { |id| node.new(id, Set.new, extra.call) }
      first.edges << second
      second.edges << third
      third.edges << first << second

      copy = queue.push(first).pop
      last = copy.edges.first.edges.first
      expect(last.edges.map(&:id)).to eq([1, 2])
      expect(last.edges.include?(copy)).to be(true)
    end
  end

  it "keeps apart keys that are unfinished Hashes" do
    outer = { [1] => 1 }
    middle = outer[:next] = { [2] => 2 }
    inner = middle[:next] = {}
    inner[outer] = :outer
    inner[middle] = :middle

    expect(queue.push(outer).pop.dig(:next, :next).values).to eq(%i[outer middle])
  end
end
