# frozen_string_literal: true

# The reads and writes of Map and Cache. `map` is an empty one, with room to spare.
RSpec.shared_examples "a map" do
  it "stores, finds and deletes" do
    expect([map[:a], map.key?(:a), map.size, map.empty?]).to eq([nil, false, 0, true])
    map[:a] = 1
    expect([map[:a], map.get(:a), map.key?(:a), map.size, map.empty?]).to eq([1, 1, true, 1, false])
    expect([map.delete(:a), map.delete(:a), map.size]).to eq([1, nil, 0])
  end

  [nil, false].each do |value|
    it "counts a stored #{value.inspect} as present" do
      map.compute_if_absent(:a) { value }
      found = [map.fetch(:a), map.get_or_default(:a, 1), map.fetch_or_store(:a, 1), map.compute_if_absent(:a) { 1 },
               map.put_if_absent(:a, 1), map[:a]]
      expect(found).to all(be(value))
      expect([map.key?(:a), map.value?(value), map.size]).to eq([true, true, 1])
      expect(map.merge_pair(:a, 1) { |old| [old] }).to eq([value])
    end
  end

  it "fetches a default, or raises a KeyError that names the key" do
    expect(map.fetch(:a, nil)).to be_nil
    %i[fetch fetch_or_store].each do |name|
      expect { map.public_send(name, :a) }
        .to raise_error(KeyError, "key not found: :a") { expect(_1).to have_attributes(key: :a, receiver: be(map)) }
    end
    expect(map).to be_empty
    expect([map.fetch_or_store(:a, 1), map.fetch_or_store(:b, 1) { |key| key }]).to eq([1, :b])
  end

  it "hands back the stored frozen copy from every write" do
    results = [map.put(0, [+"a"]), map.compute(1) { [+"a"] }, map.compute_if_absent(2) { [+"a"] },
               map.merge_pair(3, [+"a"]) { nil }, map.fetch_or_store(4, [+"a"]),
               map.put(5, 0) && map.compute_if_present(5) { [+"a"] }]
    results.each_with_index { |result, key| expect(result).to eq(["a"]).and be(map[key]) }
    expect(results).to all(satisfy { |result| Ractor.shareable?(result) })
  end

  it "matches a value that is the same object or eql?" do
    map[:list] = [1]
    map[:nan] = Float::NAN
    expect([map.value?([1]), map.value?([1.0]), map.value?(Float::NAN), map.key([1.0])])
      .to eq([true, false, true, :list])
    expect([map.replace_pair(:list, [1.0], 2), map.replace_pair(:list, [1], 2)]).to eq([false, true])
    expect([map.delete_pair(:list, 2.0), map.delete_pair(:nan, Float::NAN), map.delete_pair(:none, nil)])
      .to eq([false, true, false])
    expect(map.to_h).to eq(list: 2)
  end

  it "looks again when the value is replaced while eql? runs" do
    map[:a] = Keys::Meddling.new(1)
    Thread.current[:on_eql] = -> { map[:a] = Keys::Meddling.new(2) }
    expect(map.replace_pair(:a, Keys::Meddling.new(1), :lost)).to be(false)
    Thread.current[:on_eql] = -> { map[:a] = Keys::Meddling.new(2) }
    expect(map.replace_pair(:a, Keys::Meddling.new(2), :won)).to be(true)
  end

  it "passes an Array to a block whole" do
    map[[1, 2]] = [3, 4]
    expect(map.compute([1, 2]) { |old| old + [5] }).to eq([3, 4, 5])
    expect(map.fetch([6, 7]) { |key| key }).to eq([6, 7])
  end

  it "is left as it was by a key or a value that can't be stored" do
    map[:a] = 1
    bad = { job: [proc {}] }
    [-> { map[:a] = bad }, -> { map[:b] = bad }, -> { map[bad] = 1 }, -> { map.compute(:a) { bad } },
     -> { map.compute_if_absent(:b) { bad } }, -> { map.replace_pair(:a, 1, bad) }].each do |write|
      expect(&write).to raise_error(TypeError, /can't copy Proc at \[:job\]\[0\] to store it/)
    end
    expect(map.to_h).to eq(a: 1)
    expect([map.put(:a, 2, timeout: 0), map.put(:b, 3, timeout: 0)]).to eq([2, 3])
  end

  it "is left as it was by wrong arguments" do
    map[:a] = 1
    %i[compute compute_if_absent compute_if_present].each do |name|
      expect { map.public_send(name, :a) }.to raise_error(LocalJumpError)
    end
    expect { map.merge_pair(:b, 1) }.to raise_error(LocalJumpError)
    expect { map.delete(:a, timeout: "1") }.to raise_error(TypeError)
    expect { map.delete(:a, wait: 1) }.to raise_error(ArgumentError, /unknown keyword/)
    expect { map.put(:a) }.to raise_error(ArgumentError)
    expect { map[BasicObject.new] }.to raise_error(NoMethodError)
    expect(map.to_h).to eq(a: 1)
  end

  # One at a time, since one write barrier has the whole segment marked.
  { "key" => ->(map, text) { map[text] = 0 }, "value" => ->(map, text) { map[0] = text },
    "key that is being computed" => ->(map, text) { map.compute(text) { 0 } },
    "value from a block" => ->(map, text) { map.compute(0) { text } } }.each do |what, write|
    it_in_child "keeps a young #{what} alive when it is old" do
      age
      off_stack { write.call(map, frozen_text(80)) }
      GC.verify_internal_consistency
      3.times { collect(full_mark: false) }
      expect(map.first).to contain_exactly(0, frozen_text(80))
    end
  end

  it "takes keywords as the value, where there is no other" do
    verbose = $VERBOSE
    $VERBOSE = nil # The call is ambiguous, and warns.
    expect(map.put(:a, timeout: 5)).to eq(timeout: 5)
  ensure
    $VERBOSE = verbose
  end

  describe "#increment" do
    it "starts from zero, and is exact at any size" do
      sums = [1, (2**62) - 2, 1, 2**64, -(2**64), -(2**62), -(2**62), -1, 0.5].map { |by| map.increment(:n, by) }
      expect(sums).to eql([1, (2**62) - 1, 2**62, (2**62) + (2**64), 2**62, 0, -(2**62), -(2**62) - 1, -(2.0**62)])
      expect([map.increment(:m), map.increment(:big, 2**70)]).to eq([1, 2**70])
    end

    it "refuses what is no number, and changes nothing" do
      before = { text: "1", none: nil, number: 1 }.each { |key, value| map[key] = value }
      [[:text], [:none], [:number, "1"], [:missing, nil]].each do |arguments|
        expect { map.increment(*arguments) }.to raise_error(TypeError, /can't increment/)
      end
      expect(map.to_h).to eq(before)
    end

    { 0 => 100_000, (2**62) - 10_000 => 5000 }.each do |start, count|
      it_in_child "gives every caller a different number, from #{start}" do
        map[:n] = start
        ractors = Array.new(4) { Ractor.new(map, count) { |map, count| Array.new(count) { map.increment(:n) } } }
        expect(ractors.flat_map { |ractor| value_of(ractor) }.sort == [*(start + 1)..(start + (4 * count))]).to be(true)
      end
    end
  end

  describe "walking" do
    before { 3.times { |number| map[number] = number.to_s } }

    it "is Enumerable, as a Hash is" do
      expect(map.sort).to eq([[0, "0"], [1, "1"], [2, "2"]])
      expect(map.sum { |key, _value| key }).to eq(3)
      expect(map.to_h { |key, value| [value, key] }).to eq("0" => 0, "1" => 1, "2" => 2)
      expect([map.keys.sort, map.values.sort]).to eq([[0, 1, 2], %w[0 1 2]])
    end

    { each: :to_a, each_pair: :to_a, each_key: :keys, each_value: :values }.each do |name, list|
      it "has #{name}, with and without a block" do
        expect(map.public_send(name) { nil }).to be(map)
        expect(map.public_send(name)).to have_attributes(size: 3, to_a: match_array(map.public_send(list)))
      end
    end

    it "sees once what is there throughout, whatever the block does" do
      seen = []
      map.each_pair do |key, _|
        seen << key
        3000.times { |number| map["#{key} #{number}"] = number }
      end
      expect(seen).to contain_exactly(0, 1, 2)
    end

    it_in_child "sees once what is there throughout, while another Ractor makes the map grow" do
      1500.times { |number| map[number] = number }
      grower = Ractor.new(map) { |map| 80_000.times { |number| map[-1 - number] = 0 } }
      expect(map.keys.select { |key| key >= 0 }.sort == [*0...1500]).to be(true) until map.size == 81_500
      value_of(grower)
    end
  end
end
