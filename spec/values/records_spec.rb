# frozen_string_literal: true

# In a large item, a Hash is built as a copy of an earlier one that has the same keys.
RSpec.describe "many Hashes in one item" do
  def records(keys, count = 30) = Array.new(count) { |row| keys.to_h { |key| [key, row.odd? ? row : [+key.to_s]] } }

  def expect_copied(item) = expect(through_queue(item)).to be_a_copy_of(item)

  [2, 8, 9, 40].each do |size|
    context "with #{size} keys" do
      let(:keys) { Array.new(size) { |number| [number, :"key#{number}", -"key #{number}", number + 0.5][number % 4] } }

      it "keep their own values, and can each be changed alone" do
        copies = through_queue(item = records(keys))
        expect(copies).to be_a_copy_of(item)
        [item, copies].each do |rows|
          rows.each_with_index do |row, at|
            row.delete(keys[at % size]) && row[at.to_s] = at
          end
        end
        expect(copies).to eq(item)
      end

      it "keep their own order, and a gap that a deletion has left" do
        random = Random.new(size)
        expect_copied(Array.new(40) { records(keys.shuffle(random:), 2) }.flatten.shuffle(random:))
        expect_copied(records(keys + %i[more most]).each_with_index { |row, at| row.delete(keys[at % size]) })
      end

      it "keep what sets one apart from the rest" do
        changes = [:freeze, :compare_by_identity, :clear, ->(row) { row.default = 0 },
                   ->(row) { with_ivars(row, note: 1) }, ->(row) { row.extend(Samples::Tagged) }]
        changes.product([10, 20]) { |change, at| expect_copied(records(keys).tap { change.to_proc.call(_1[at]) }) }
      end

      it "may appear twice, or contain themselves" do
        rows = records(keys)
        expect_copied(rows + rows.last(3))
        rows[20][keys.last] = rows[20]
        expect_copied(rows)
      end

      it "arrive whole while the GC runs" do
        queue = Holdfast::Queue.new << (item = records(keys, 12))
        expect(Heap.under_gc_stress(1) { queue.pop }).to be_a_copy_of(item)
      end

      it "take nothing from a Hash that a hook has changed meanwhile" do
        stub_const("Changer", Struct.new(:change, :row) do
          def marshal_dump = to_a
          def marshal_load((change, row)) = row.public_send(*change)
        end)
        [[:default=, 0], [:compare_by_identity], [:instance_variable_set, :@note, 1], [:shift], [:store, :extra, 1],
         [:transform_keys!, { keys.last => :other }], [:freeze]].each do |change|
          rows = records(keys)
          item = [records(%i[other keys]), Changer.new(change, rows.pop), rows]
          expect(through_queue(item).last).to be_a_copy_of(rows)
        end
      end
    end
  end

  it "hash a key anew if a hook has changed it meanwhile" do
    stub_const("Appender", Struct.new(:list) do
      def marshal_dump = list
      def marshal_load(list) = list << :more
    end)
    key = [:key]
    rows = through_queue([*records([key, *1..20]), Appender.new(key), { key => 1, **(1..20).to_h { [_1, 0] } }])
    expect(rows.last[%i[key more]]).to eq(1)
  end

  it "are stored frozen by a Map, and copied by a Cache" do
    item = records(["name", :id, 3])
    cache = Holdfast::Cache.new(1, copy: true).tap { _1[:rows] = item }
    expect([Holdfast::Map.new.put(:rows, item), cache[:rows]]).to eq([item, item])
  end
end
