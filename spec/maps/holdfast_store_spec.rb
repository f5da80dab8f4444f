# frozen_string_literal: true

# Active Support changes core classes, so each example loads it in a child. It needs logger, which a Ruby
# that was built without its bundled gems lacks.
RSpec.describe "ActiveSupport::Cache::HoldfastStore", if: Gem.find_files("logger").any? do
  def build(name = :holdfast_store, **options)
    %w[logger active_support active_support/cache active_support/notifications].each { |feature| require feature }
    ActiveSupport::Cache.lookup_store(name, **options)
  end

  def travel(seconds)
    later = Time.now + seconds
    Time.singleton_class.prepend(Module.new { define_method(:now) { later } })
  end

  let(:store) { build }

  it "leaves Active Support alone until it is asked for" do
    expect(ruby!("-rholdfast", "-e", "p defined?(ActiveSupport)")).to eq("nil\n")
  end

  calls = [
    ->(it, key, value, options) { it.write(key, value, options) },
    ->(it, key, value, options) { it.write(key, value, options.merge(unless_exist: true)) },
    ->(it, key, value, options) { it.fetch(key, options) { value } },
    ->(it, key, value, options) { it.fetch(key, options.merge(force: true, skip_nil: true)) { value } },
    ->(it, key, value, options) { it.write_multi({ key => value, "b" => 1 }, options) && nil },
    ->(it, key, value, options) { it.fetch_multi(key, "a", options) { value } },
    ->(it, key, _, options) { [it.read(key, options), it.exist?(key, options), it.read_multi(key, "a", options)] },
    ->(it, key, _, options) { it.delete(key, options) },
    ->(it, key, _, options) { it.delete_multi([key, "b"], options) },
    ->(it, _, _, options) { it.delete_matched(/^a/, options) && nil }
  ]

  [{}, { namespace: "app" }, { compress: true, compress_threshold: 10 }, { coder: Marshal }].each do |settings|
    it_in_child "answers seeded calls as MemoryStore does, with #{settings}" do
      stores = [build(**settings), build(:memory_store, **settings.except(:coder))]
      random = Random.new(1)
      2000.times do |step|
        arguments = [["a", :b, %w[a b]], [nil, false, 1, "text" * 9, { list: ["a"] }],
                     [{}, { version: 1 }, { version: 2 }, { namespace: "other" }]].map { _1.sample(random:) }
        call = calls.sample(random:)
        ours, theirs = stores.map { |store| call.call(store, *arguments) }
        expect(ours).to eq(theirs), "step #{step}, line #{call.source_location.last}: #{ours} isn't #{theirs}"
      end
    end
  end

  it_in_child "gives each read a copy that can be changed" do
    store.write("a", original = { list: [+"x"] })
    [original, store.read("a")].each { |value| value[:list].first << "y" }
    expect(store.read("a")).to eq(list: ["x"])
  end

  it_in_child "expires entries by Rails' clock, and cleans them up" do
    %w[read written cleaned].each { |key| store.write(key, 1, expires_in: 60) }
    store.write("kept", 1)
    travel(61)
    expect([store.read("read"), store.write("written", 2, unless_exist: true)]).to eq([nil, true])
    expect { store.cleanup }.to change { store.inspect[/entries=\d+/] }.from("entries=3").to("entries=2")
    expect([store.clear, store.read("kept")]).to eq([true, nil])
  end

  it_in_child "serves the stale value during race_condition_ttl" do
    store.write("a", "stale", expires_in: 60)
    travel(61)
    expect(store.fetch("a", race_condition_ttl: 10) { "after #{store.read("a")}" }).to eq("after stale")
  end

  it_in_child "counts from zero, and keeps a number's expiry and version" do
    sums = [store.increment("n", 5, expires_in: 60, version: 1), store.decrement("n", 2, expires_in: 600),
            store.increment("n"), store.decrement("other"), store.read("n", version: 2)]
    expect(sums).to eq([5, 3, 4, -1, nil])
    travel(61)
    expect([store.read("n"), store.increment("n")]).to eq([nil, 1])
  end

  it_in_child "stays within size:, and can be pruned further" do
    small = build(size: 50_000)
    200.times { |key| small.write(key, "x" * 1000) }
    size = -> { Integer(small.inspect[/size=(\d+)/, 1]) }
    expect([size.call, small.read(199)]).to match([be_between(45_000, 50_000), "x" * 1000])
    small.prune(10_000)
    expect([size.call, small.pruning?]).to match([be_between(8000, 10_000), false])
  end

  it_in_child "reports to Active Support's notifications, and can be muted once shared" do
    names = []
    Ractor.make_shareable(store)
    ActiveSupport::Notifications.subscribe(/cache_/) { |name, *| names << name[/cache_(\w+)/, 1] }
    expect([store.mute { store.increment("a") && store.silence? }, store.silence?]).to eq([true, nil])
    store.read("a")
    expect(names).to eq(%w[increment read])
  end

  it_in_child "is shared by Ractors, which lose no increment and of which one wins unless_exist" do
    ractors = Array.new(3) do |lane|
      Ractor.new(Ractor.make_shareable(store), lane) do |store, lane|
        1000.times { store.increment("n") }
        store.write_multi({ [:lane, lane] => store.fetch("shared") { { list: [1] } } })
        500.times.count { |key| store.write(key, lane, unless_exist: true) }
      end
    end
    expect([ractors.sum { |ractor| value_of(ractor) }, store.read("n"), store.read([:lane, 2])])
      .to eq([500, 3000, { list: [1] }])
  end
end
