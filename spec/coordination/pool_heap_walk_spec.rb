# frozen_string_literal: true

require "objspace"

RSpec.describe "a walk of the heap over a Pool" do
  before { stub_const("Connection", Class.new) }

  # More idle objects than are marked in one batch.
  let!(:pool) { nil.instance_exec { Holdfast::Pool.new(per_ractor: 150) { Connection.new } } }

  def fill(pool = self.pool)
    Array.new(150) { Fiber.new { pool.with { Fiber.yield } }.tap(&:resume) }.each(&:resume).clear
  end

  def hidden_roots
    roots = ObjectSpace.reachable_objects_from_root.values.flatten(1).grep(ObjectSpace::InternalObjectWrapper)
    roots += roots.flat_map { ObjectSpace.reachable_objects_from(_1) }.grep(ObjectSpace::InternalObjectWrapper)
    roots.select { |root| root.type == :T_DATA }.uniq(&:internal_object_id)
  end

  it_in_child "finds every object, through collections in mid-walk" do
    off_stack { fill }
    holder = hidden_roots.find { |root| ObjectSpace.reachable_objects_from(root).any?(Connection) }
    expect(under_gc_stress(0x01) { ObjectSpace.reachable_objects_from(holder) }.grep(Connection).size).to eq(150)
  end

  it_in_child "ends when the objects are immediates" do
    numbers = nil.instance_exec { Holdfast::Pool.new(per_ractor: 150) { -1 } }
    fill(numbers)
    expect(hidden_roots.flat_map { ObjectSpace.reachable_objects_from(_1) }).not_to include(-1)
    expect(numbers.idle).to eq(150)
  end

  it_in_child "leaves each Ractor's heap consistent" do
    off_stack { fill }
    idle = in_ractor(pool) do |pool|
      pool.with { GC.verify_internal_consistency }
      pool.idle
    end
    GC.verify_internal_consistency
    expect([idle, pool.idle]).to eq([1, 150])
  end
end
