# frozen_string_literal: true

# A Cache with copy: true, and the Rails store that is built on it.
module CopySpeed
  module_function

  KEYS = Array.new(1024) { |number| "users/#{number}".freeze }.freeze
  FIELDS = { "Symbol" => Array.new(20) { :"field_#{_1}" }, "String" => Array.new(20) { -"field_#{_1}" } }.freeze
  VALUES = { "a 20-field Hash" => -> { record(1) }, "a short String" => -> { +"<p>Hello</p>" } }.freeze

  def record(number, names = FIELDS["Symbol"])
    names.each_with_index.to_h { |name, index| [name, index.even? ? number + index : "text #{number} #{index}"] }
  end

  def cache(**options) = Holdfast::Cache.new(10_000_000, copy: true, **options)

  def each_key(count = 100_000) = Bench.time(count) { yield KEYS[count & 1023] while (count -= 1) >= 0 }

  def reads(table, names)
    KEYS.each_with_index { |key, number| table[key] = record(number, names) }
    each_key { |key| table[key] }
  end

  def loads(table, names)
    KEYS.each_with_index { |key, number| table[key] = Marshal.dump(record(number, names)) }
    each_key { |key| Marshal.load(table[key]) } # rubocop:disable Security/MarshalLoad
  end

  def full_gc(table)
    200_000.times { |number| table["users/#{number}"] = record(number) }
    GC.start
    Array.new(5) { Bench.time(1_000_000) { GC.start } }.sort[2].tap { table.size }
  end

  # How far the process grows while ten times +bytes+ pass through, in megabytes.
  def churn(bytes, sizes)
    random = Random.new(1)
    texts = Array.new(200) { "x" * random.rand(sizes) }
    table = cache(max_bytes: bytes)
    before = Bench.resident
    levels = Array.new(10) do |round|
      (bytes / (250 + (sizes.end / 2))).times do |number|
        table["users/#{round}/#{number}"] = texts.sample(random:)
      end
      Bench.resident
    end
    (levels.max - before) / 1e6
  end

  # Only in the process that measures it, since Active Support changes core classes.
  def store(name, value)
    %w[logger active_support active_support/cache active_support/notifications].each { |feature| require feature }
    ActiveSupport::Cache.lookup_store(name).tap { |store| KEYS.each { |key| store.write(key, value) } }
  end

  def hits(name, value) = store(name, value).then { |store| each_key(30_000) { |key| store.read(key) } }

  def writes(name, value) = store(name, value).then { |store| each_key(30_000) { |key| store.write(key, value) } }

  FIELDS.each do |kind, names|
    Bench.row "Copying Cache#[], a Hash of 20 #{kind} keys", "Marshal.load from a Hash",
              target: 3, ours: -> { reads(cache, names) }, peer: -> { loads({}, names) }
  end
  Bench.row "Copying Cache of 200,000 Hashes: full GC", "Hash",
            unit: "ms", target: 5, ours: -> { full_gc(cache) }, peer: -> { full_gc({}) }
  { "small" => 0..400, "large" => 0..100_000 }.each do |size, sizes|
    Bench.row "Copying Cache: growth under churn, #{size} values", "max_bytes",
              unit: "MB", target: 1 / 1.5, ours: -> { churn(64_000_000, sizes) }, peer: -> { 64 }
  end

  if %w[active_support logger].all? { |feature| Gem.find_files(feature).any? }
    { "hit" => :hits, "write" => :writes }.to_a.product(VALUES.to_a) do |(call, work), (kind, make)|
      Bench.row "Rails store: a #{call} of #{kind}", "MemoryStore",
                target: 1.5, ours: -> { public_send(work, :holdfast_store, make.call) },
                peer: -> { public_send(work, :memory_store, make.call) }
    end
  end
end
