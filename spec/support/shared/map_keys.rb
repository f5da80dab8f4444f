# frozen_string_literal: true

require "delegate"

# Which keys of a Map or a Cache match. `map` is an empty one, with room to spare.
RSpec.shared_examples "a map whose keys match as in Hash" do
  it "agrees with Hash on every pair of awkward keys" do
    keys = [1, 1.0, 1r, 0.0, -0.0, 2**64, 2**64, 2.0**64, Float::NAN, 0.0 / 0, nil, false, :a, :"made #{rand}", "a",
            "a".b, "a".encode("UTF-16LE"), "a\0", "", "".encode("UTF-16LE"), "é", "é".b, "é".encode("ISO-8859-1"),
            "a".encode("US-ASCII"), "a".encode("ISO-8859-1"), "é".b.force_encoding("US-ASCII"),
            "x" * 900, "x" * 900, Samples::Text.new("a"), [1], [1.0], [+"a"], ["a".b], { a: [1] }, { a: [1] }, 1..2,
            Samples::Point.new(1, +"a"), Samples::Point.new(1, +"a"), Set[1], Time.at(1), Time.at(1).utc, String]
    probes = keys + [1, :a, "a"].map { |key| SimpleDelegator.new(key) }
    keys.each do |stored|
      map.clear[stored] = true
      hash = { stored => true }
      # A Hash of up to eight entries compares only a byte of the hash.
      20.times { hash[Object.new] = false }
      expect(probes.map { |key| map.key?(key) }).to eq(probes.map { |key| hash.key?(key) }), stored.inspect
    end
  end

  it "keeps a key as it was when stored, and leaves the caller's alone" do
    [+"text", [+"text"]].each do |key|
      before = key.dup
      map[key] = 1
      key << "changed"
      expect([map[before], map[key]]).to eq([1, nil])
    end
    expect(map.keys).to all(satisfy { |key| Ractor.shareable?(key) })
  end

  it "keeps the first key when its value is replaced" do
    key = [1].freeze
    map[key] = 1
    map[[1]] = 2
    expect(map.keys).to contain_exactly(be(key))
  end

  it "refuses an unshareable key that compares by identity, however deep" do
    [Object.new, [Object.new], { a: Object.new }].each do |key|
      expect { map[key] = 1 }.to raise_error(TypeError, /could never be found/)
      expect { map.compute(key) { raise "it ran" } }.to raise_error(TypeError)
      expect([map[key], map.delete(key), key.frozen?]).to eq([nil, nil, false])
    end
    expect(map).to be_empty
  end

  it_in_child "finds a shareable key by identity, after compaction too" do
    keys = Array.new(100) { Object.new.freeze } << Holdfast::Queue.new << map
    keys.each_with_index { |key, index| map[key] = index }
    compact
    expect(keys.map { |key| map[key] }).to eq([*0..101])
  end

  it "tells apart keys that all have one hash, more than fit in a segment" do
    keys = Array.new(1850) { |id| Keys::Colliding.new(id).freeze }
    keys.each { |key| map[key] = key.id }
    expect([0, 900, 1849, 1850].map { |id| map.delete(Keys::Colliding.new(id)) }).to eq([0, 900, 1849, nil])
    expect(map.size).to eq(1847)
  end

  %i[on_hash on_eql].each do |hook|
    context "when a key's #{hook.to_s.delete_prefix("on_")}" do
      before { map[Keys::Meddling.new(1)] = :first }

      define_method(:meanwhile) { |&action| Thread.current[hook] = action }

      it "raises or throws, nothing changes" do
        meanwhile { raise IOError }
        expect { map[Keys::Meddling.new(2)] = 2 }.to raise_error(IOError)
        meanwhile { throw :out }
        catch(:out) { map.delete(Keys::Meddling.new(1)) }
        expect(map.values).to eq([:first])
      end

      it "stores that very key, there is still one entry for it" do
        meanwhile { map[Keys::Meddling.new(2)] = :inner }
        expect(map.get_and_set(Keys::Meddling.new(2), :outer)).to be(:inner)
        expect(map.values).to contain_exactly(:first, :outer)
      end

      it "waits for another thread that makes the map grow, the key is found" do
        meanwhile { background { 4000.times { |number| map[number] = 0 } }.join }
        expect(map[Keys::Meddling.new(1)]).to be(:first)
      end

      it_in_child "clears the map and compacts the heap, the write goes ahead" do
        # It fails on a stored key that has been freed.
        wary = Class.new(Keys::Meddling) { def eql?(other) = super || other.id.nil? }
        off_stack { (3..40).each { |id| map[Keys::Meddling.new(id)] = id } }
        meanwhile { map.clear && compact }
        map[wary.new(2)] = 2
        expect(map.to_a).to eq([[wary.new(2), 2]])
      end
    end
  end
end
