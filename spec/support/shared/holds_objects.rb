# frozen_string_literal: true

require "objspace"

# What every class that holds Ruby objects must do. `holder` is a module, so that other Ractors can use it:
#
#   build                      an empty container
#   store(container, values)   puts the values in
#   take(container)            removes all values, and returns them in the order of storing
#   clear(container)           drops all values
RSpec.shared_examples "a holder of objects" do |holder|
  let!(:container) { holder.build }

  kinds = {
    "shareable objects" => ->(number) { Heap.frozen_text(number) },
    "shareable parts of copied values" => ->(number) { [+"mutable", { part: Heap.frozen_text(number) }] },
    "Symbols and large numbers in copied values" => ->(number) { [:"made_#{number}", (2**70) + number, number * 1e300] }
  }

  kinds.each do |kind, make|
    context "with #{kind}" do
      define_method(:values) { |count = 50| Array.new(count, &make) }
      define_method(:fill) { |count = 50| off_stack { holder.store(container, values(count)) } }

      it_in_child "keeps them alive and in place through GC and compaction" do
        fill(2000)
        collect
        compact
        expect(holder.take(container)).to eq(values(2000))
      end

      it_in_child "keeps young ones alive in an old container" do
        2.times do
          age
          fill
          GC.verify_internal_consistency
          3.times { collect(full_mark: false) }
          expect(holder.take(container)).to eq(values)
        end
      end

      it_in_child "keeps them alive when stored during an incremental GC" do
        age
        GC.start(immediate_mark: false, immediate_sweep: false)
        stored = 0
        until GC.latest_gc_info(:state) == :none
          off_stack { holder.store(container, [make.call(stored)]) }
          stored += 1
          Array.new(200) { +"" }
        end
        overwrite_garbage
        expect(holder.take(container)).to eq(values(stored))
      end

      it_in_child "keeps them after the Ractor that made them has ended" do
        source = Marshal.dump(values).freeze
        in_ractor(holder, container, source) do |holder, container, source|
          made = Marshal.load(source, ->(part) { part.is_a?(String) && part.start_with?("text") ? part.freeze : part })
          holder.store(container, made)
          20.times { Heap.overwrite_garbage }
          nil
        end
        collect(full_mark: false)
        collect
        expect(holder.take(container)).to eq(values)
      end
    end
  end

  it_in_child "works under GC.stress" do
    make_all = -> { kinds.values.map { |make| make.call(1) } }
    age
    # Minor collections only: a full one at every allocation would spend its time on RSpec's heap.
    taken = under_gc_stress(0x01) do
      off_stack { holder.store(container, make_all.call) }
      holder.take(container)
    end
    expect(taken).to eq(make_all.call)
  end

  it_in_child "keeps alive the anonymous class of a copied value" do
    off_stack { holder.store(container, [Struct.new(:text) { def shout = text.upcase }.new(+"hello")]) }
    collect
    compact
    expect(holder.take(container).map(&:shout)).to eq(["HELLO"])
  end

  it "shows what it holds to a heap walk" do
    text = frozen_text(1)
    holder.store(container, [text])
    reached = [container]
    3.times do
      inner = reached.flat_map { |object| ObjectSpace.reachable_objects_from(object) || [] }
      reached += inner.grep_v(Module)
    end
    expect(reached).to include(be(text))
  end

  # Ruby's conservative scan may keep a stray object or two. A leak keeps one or more for each container.
  %i[take clear].each do |removal|
    it_in_child "lets go of objects after #{removal}" do
      containers = Array.new(20) { holder.build }
      alive = survivors do |track|
        containers.each do |container|
          holder.store(container, [track[frozen_text(1)], [+"", track[frozen_text(2)]], track[frozen_text(3)]])
          holder.public_send(removal, container)
        end
      end
      expect(alive).to be < 5
      expect(containers.map { |container| holder.take(container) }).to all(be_empty)
    end
  end

  it_in_child "is collected with what it holds, even in a cycle" do
    alive = survivors do |track|
      20.times do
        first, second, third = Array.new(3) { track[holder.build] }
        holder.store(first, [second, first, track[frozen_text(1)]])
        holder.store(second, [{ inside: [+"a copy", third] }])
        holder.store(third, [[first]])
      end
    end
    expect(alive).to be < 15
  end
end
