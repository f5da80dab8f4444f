# frozen_string_literal: true

# What a Map and a Cache take from Hash. `map` is an empty one, with room to spare.
RSpec.shared_examples "a map with the methods of Hash" do
  include_context "with a key being computed"

  let(:hash) { { a: 1, b: { c: [2, 3] }, none: nil, "text" => 1.0 } }

  before { hash.each { |key, value| map[key] = value } }

  def outcome(table, name, arguments, block)
    result = table.public_send(name, *arguments, &block)
    [result.equal?(table) ? :itself : result, table.to_h]
  rescue KeyError, TypeError, ArgumentError => e
    [e.class, e.message, table.to_h]
  end

  [[:dig, %i[a]], [:dig, [:b, :c, 1]], [:dig, %i[missing c]], [:dig, %i[a c]], [:values_at, %i[a missing none]],
   [:fetch_values, %i[a none]], [:fetch_values, %i[a missing]], [:fetch_values, %i[a missing], :to_s.to_proc],
   [:slice, %i[none missing a]], [:except, [:a, :missing, "text"]], [:has_key?, %i[none]], [:has_key?, %i[missing]],
   [:has_value?, [1r]], [:has_value?, [nil]], [:has_value?, [2]], [:store, [:a, [5]]],
   [:merge!, []], [:merge!, [{ a: 2, z: 1 }, { z: nil }]], [:merge!, [5]],
   [:update, [{ a: 2, none: 3, z: 4 }], proc { |*all| all }], [:update, [{ a: 2 }], proc {}],
   [:delete_if, [], proc { |_, value| value == 1 }], [:delete_if, [], proc { |key| key == :none }],
   [:keep_if, [], proc { |_, value| value.nil? }], [:keep_if, [], proc { |_, value| value }]]
    .each do |name, arguments, block|
    it "answers #{name}(#{arguments.inspect[1..-2]})#{" with a block" if block} as a Hash does" do
      expect(outcome(map, name, arguments, block)).to eq(outcome(hash, name, arguments, block))
    end
  end

  it "has enumerators that remove" do
    expect([map.delete_if.size, map.keep_if.size]).to eq([4, 4])
    expect(map.keep_if.with_index { |_, index| index.zero? }.size).to eq(1)
  end

  it "matches a pattern, and RSpec's include" do
    expect((map in { a: 1, b: { c: [_, 3] }, none: nil })).to be(true)
    expect([(map in { missing: _ }), (map in { a: 1, **nil })]).to eq([false, false])
    expect(map).to include(a: 1).and include(:none).and include(none: nil, b: include(:c))
    expect(map).not_to include({ a: 2 }, { missing: nil }, {})
    expect([map.key?({ a: 1 }), map.member?({ a: 1 })]).to eq([false, false])
  end

  it "holds each key while the block of merge! or delete_if decides" do
    [-> { map.merge!({ a: 1 }) { |_, old, new| gate.pop && (old + new) } },
     -> { map.delete_if { |key, _| key == :a && gate.pop } }].zip([3, 1]) do |call, expected|
      threads = [asleep(&call), asleep { map.increment(:a) }]
      gate << true
      expect(threads.each(&:join).last.value).to eq(expected)
    end
  end
end

RSpec.shared_examples "a map whose values can be edited" do
  include_context "with a key being computed"

  it "yields a deep, unfrozen copy, stores it and returns what is stored" do
    map[:job] = before = Ractor.make_shareable({ tags: ["a"], owner: Samples::Point.new("x", Set[1]) })
    stored = map.edit(:job) do |job|
      job[:tags].push(+"b").first << "!"
      job[:owner].x << "y"
      job[:owner].y << 2
      :ignored
    end
    expect(stored).to eq(tags: %w[a! b], owner: Samples::Point.new("xy", Set[1, 2])).and eq(map[:job])
    expect(before).to eq(tags: ["a"], owner: Samples::Point.new("x", Set[1]))
  end

  it "edits a copy of the default, and a stored nil as it is" do
    default = []
    2.times { |number| map.edit(:list, default) { |list| list << number } }
    map[:none] = nil
    expect([map[:list], default, map.edit(:none, []) { 1 }, map.key?(:none)]).to eq([[0, 1], [], nil, true])
  end

  it "changes nothing for a missing key with no default, a block that raises, or an edit that can't be stored" do
    map[:list] = [1]
    expect { map.edit(:missing) { raise "it ran" } }.to raise_error(KeyError) { expect(_1.key).to eq(:missing) }
    expect { map.edit(:list) { |list| list.clear and raise IOError } }.to raise_error(IOError)
    expect { map.edit(:list) { |list| list << proc {} } }.to raise_error(TypeError, /Proc at \[1\]/)
    expect { map.edit(:list) }.to raise_error(LocalJumpError)
    expect(map.to_h).to eq(list: [1])
  end

  it "holds the key as compute does" do
    editor = asleep { map.edit(:list, []) { |list| list << gate.pop } }
    expect { map.edit(:list, [], timeout: 0) { nil } }.to raise_error(Holdfast::TimeoutError)
    second = asleep { map.edit(:list) { |list| list << 2 } }
    gate << 1
    expect([editor.value, second.value]).to eq([[1], [1, 2]])
  end

  it_in_child "loses no append among Ractors" do
    ractors = Array.new(3) do |lane|
      Ractor.new(map, lane) { |map, lane| 200.times { |step| map.edit(:list, []) { _1 << "#{lane} #{step}" } } }
    end
    ractors.each { |ractor| value_of(ractor) }
    expect(map[:list].uniq.size).to eq(600)
  end
end
