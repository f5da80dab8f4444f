# frozen_string_literal: true

# Changes a graph through both heaps at random, and checks all that it reads against a plain model.
#
#   ruby -Ilib spec/stress/cycles_model.rb PROBE DISTURBANCE RACTORS [SEED]

require ARGV.fetch(0)
require_relative "../support/heap"
require_relative "../support/cycles"
require_relative "../support/ractors"

# One Ractor's graph. The model has numbers alone, so it keeps nothing alive.
class Walk
  STEPS = Ractor.make_shareable({ "gc_stress" => 300, "compaction" => 3000 })
  COLLECTIONS = Ractor.make_shareable(
    { "full_gc" => [100, {}], "minor_gc" => [20, { full_mark: false }],
      "incremental" => [200, { immediate_mark: false }] }
  )
  Model = Struct.new(:refers_to, :neighbours)

  def initialize(disturbance, seed)
    @disturbance = disturbance
    @random = Random.new(seed)
    @model = []
    @kept = Array.new(24) { create }
    @ballast = Array.new(20_000) { [] } if disturbance == "incremental"
  end

  def run
    GC.stress = 1 if @disturbance == "gc_stress"
    STEPS.fetch(@disturbance, 10_000).times do |step|
      change
      Probe.collect_wrappers if @random.rand(12).zero?
      disturb(step)
    end
    GC.stress = false
    @kept.each { read(*_1) }.size
  end

  private

  def pick = @kept.sample(random: @random)

  def create
    @model << Model.new([], [])
    [Probe::Node.new, @model.size - 1]
  end

  def change
    (node, id), (other, other_id) = Array.new(2) { pick }
    case @random.rand(10)
    when 0, 1 then @model[id].refers_to << other_id.tap { Cycles.noted(other_id, node, wrapper: other) }
    when 2, 3 then @model[id].neighbours << other_id.tap { node.link(other) }
    when 4 then @model[id] = Model.new([], []).tap { node.clear }
    when 5, 6 then keep(create)
    else keep(read(node, id).sample(random: @random) || create)
    end
  end

  def keep(pair) = @kept[@random.rand(@kept.size)] = pair

  # All that the node leads to, once it is seen to be intact.
  def read(node, id)
    model = @model[id]
    notes = node.objects
    raise "node #{id} is damaged" unless notes.map(&:text) == model.refers_to.map { Cycles.text(_1) }

    notes.map(&:refers_to).zip(model.refers_to) + node.neighbours.zip(model.neighbours)
  end

  def disturb(step)
    period, options = COLLECTIONS[@disturbance]
    GC.start(immediate_sweep: false, **options) if period && (step % period).zero?
    Heap.compact if @disturbance == "compaction" && (step % 500).zero?
    Array.new(30) { "garbage #{_1}" } unless @disturbance == "gc_stress"
  end
end

disturbance, ractors, seed = ARGV.drop(1)
seed = Integer(seed || 1)
others = Array.new(Integer(ractors)) do |number|
  Ractor.new(seed + 1 + number) { |seed| Walk.new("allocation", seed).run }
end
puts "#{Walk.new(disturbance, seed).run + others.sum { Ractors.value_of(_1) }} nodes were intact"
