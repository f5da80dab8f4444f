# frozen_string_literal: true

{ "a Map" => -> { Holdfast::Map.new }, "a Cache" => -> { Holdfast::Cache.new(1_000_000) },
  "a Cache that copies" => -> { Holdfast::Cache.new(1_000_000, copy: true) } }.each do |kind, build|
  RSpec.describe "#{kind} beside Hash" do
    let!(:map) { build.call }

    def random_key(random, range)
      number = random.rand(range)
      [number, number.to_f, number + (2**64), :"k#{number}", "k#{number}", "k#{number}".b, "é#{number}", "é#{number}".b,
       [number, +"k"], Keys::Colliding.new(number % 10), nil].sample(random:)
    end

    { 3 => 30, 5000 => 2 }.each do |range, seeds|
      it "gives the same results for seeded calls on keys out of #{range}" do
        seeds.times do |seed|
          random = Random.new(seed)
          hash = {}
          map.clear
          (range > 3 ? 20_000 : 500).times do |step|
            call = MapModel.random_call(random, random_key(random, range))
            results = [[MapModel.on_map(map, call), map.size], [MapModel.on_hash(hash, call), hash.size]]
            raise "seed #{seed}, step #{step}: #{call} gave #{results}" unless results.uniq.one?
          end
          expect(map.to_h == hash).to be(true), "seed #{seed}"
        end
      end
    end

    # Makes random calls on a few keys, and adds others so that the table splits meanwhile.
    worker = Module.new do
      def self.run(map, clock, start, seed)
        random = Random.new(seed)
        start.pop
        Array.new(4000) do |step|
          map["#{seed} #{step}"] = 0
          call = MapModel.random_call(random, [0, "text", [1]].sample(random:))
          began = clock.update(&:succ)
          result = MapModel.on_map(map, call) { sleep 0.0001 if random.rand(20).zero? }
          [call, result, began, clock.update(&:succ)]
        end
      end
    end

    it_in_child "has linearizable histories among Ractors" do
      clock = Holdfast::Atom.new(0)
      start = Holdfast::Queue.new
      ractors = Array.new(4) { |seed| Ractor.new(worker, map, clock, start, seed) { |it, *work| it.run(*work) } }
      wait_until { start.num_waiting == 4 } && start.close
      lanes = ractors.map { |ractor| value_of(ractor).map { History::Event.new(*_1) }.group_by { _1.call[1] } }
      histories = lanes.first.keys.map { |key| History.new(lanes.map { |lane| lane[key] }) }
      expect(histories.map(&:linearizable?)).to eq([true] * 3)
      expect(histories.sum(&:overlaps)).to be > 20
    end
  end
end

RSpec.describe History do
  def history(*lanes) = described_class.new(lanes.map { |event| [History::Event.new(*event)] })

  it "accepts either order of calls that overlap" do
    expect([nil, 1].map { history([[:put, 0, 1], 1, 1, 4], [[:[], 0], _1, 2, 3]) }).to all(be_linearizable)
  end

  it "refuses a stale read and a lost update" do
    expect(history([[:put, 0, 1], 1, 1, 2], [[:[], 0], nil, 3, 4])).not_to be_linearizable
    expect(history([[:increment, 0, 1], 1, 1, 4], [[:increment, 0, 1], 1, 2, 3])).not_to be_linearizable
  end
end
