# frozen_string_literal: true

RSpec.describe "a change to the value of an assignment" do
  let!(:map) { Holdfast::Map.new }

  def warn_once = output(/\A#{__FILE__}:\d+: warning: .* is lost; use `edit.*\n\z/o).to_stderr

  around do |example|
    before = $VERBOSE
    $VERBOSE = false
    example.run
  ensure
    $VERBOSE = before
  end

  it "gets one warning for its line, which names edit" do
    expect { 3.times { |key| (map[key] ||= []) << 1 } }.to warn_once
  end

  it "gets one whatever blank value it fills" do
    tally = Class.new { def initialize = @lines = [] }
    expect { (map[1] ||= Hash.new(0))[:a] += 1 }.to warn_once
    expect { (map[2] ||= Set.new) << 1 }.to warn_once
    expect { (map[3] ||= +"") << "a" }.to warn_once
    expect { (map[4] ||= { count: 0, names: [] })[:names] << 1 }.to warn_once
    expect { (map["five #{rand}"] ||= tally.new).itself }.to warn_once
    expect { map.fetch(6) { map[6] = [] } << 1 }.to warn_once
  end

  it "gets one from a Cache and an Atom" do
    expect { (Holdfast::Cache.new(1)[1] ||= []) << 1 }.to warn_once
    expect { (Holdfast::Cache.new(1, copy: true)[1] ||= []) << 1 }.to warn_once
    expect { (Holdfast::Atom.new.value ||= []) << 1 }.to warn_once
  end

  it "gets none for a plain assignment, or a result that is remembered" do
    expect do
      map[:plain] = []
      map[:looked_at]
      map[:looked_at] = []
      map[:other] = [] unless map[:missing]
      map[:result] ||= [1, 2]
      map[:frozen] ||= [].freeze
      map[:time] ||= Time.now
      Holdfast::Atom.new.value = []
    end.not_to output.to_stderr
  end

  it "never raises for a value, whatever methods it has" do
    money = Struct.new(:cents) { def ==(other) = cents == other.cents }
    shirt = Struct.new(:name, :size) # rubocop:disable Lint/StructNewOverride
    closed = Class.new(Hash) { def values = raise(IOError) }
    expect do
      [money.new(5), [money.new(5)], shirt.new("a", "XL"), closed[1, 2]].each_with_index { |it, key| map[key] ||= it }
    end.not_to output.to_stderr
    expect(map.size).to eq(4)
  end

  describe "in the block of Map.new" do
    def self.build(&) = Holdfast::Map.new(&)

    storing = build { |map, key| map[key] = [] }
    nested = build { |map, key| map[key] = key.zero? ? Samples::Plain.new : [map[key - 1]] }
    other = build { |map, key| (map[key] = [1]).dup }

    it "raises, since the read returns what was stored" do
      expect { storing.clear[:a] << 1 }.to raise_error(FrozenError)
      expect([storing["b"], nested.clear[2]]).to match([be(storing["b"]), be(nested[2])])
      expect(nested[1].first).to be(nested[0])
    end

    it "is the caller's own business if the block returns another object" do
      expect(other.clear[:a] << 2).to eq([1, 2])
    end
  end
end
