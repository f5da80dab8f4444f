# frozen_string_literal: true

RSpec.describe "values on a native thread" do
  include NativeThreads

  let(:queue) { Holdfast::Queue.new }
  let(:handle) { Probe::Handle.new(queue) }

  def seen_natively(item)
    handle
    queue << item
    native_view(native_pop(handle))
  end

  def nest(depth) = depth.times.reduce(1) { |inner, _| [inner] }

  plain = [
    nil, true, false, 0, -1, 255, 2**62, -(2**62) - 1, (2**64) - 1, -(2**63), 1.5, -0.0, 1e300, Float::INFINITY,
    "", "literal", "grüße", "x" * 70_000, "\xFF\0".b,
    Time.at(-1, 5, :nsec), :static, :+, :"", "dynamic ü #{rand}".to_sym,
    [], {}, [1, [2.5, ["three", :four]]], { id: 1, "name" => "a", [1] => { nil => [] } }, Array(1..70_000)
  ]
  copy = ->(item) { Marshal.load(Marshal.dump(item)) }
  { "copied" => copy, "shareable" => ->(item) { Ractor.make_shareable(copy[item]) },
    "partly frozen" => ->(item) { [copy[item], Ractor.make_shareable(copy[item]), { key: copy[item] }] } }
    .each do |kind, make|
    it "reads #{kind} plain data, and pushes it back alike" do
      plain.map(&make).each do |item|
        handle
        queue << item
        native_push(handle, Probe::Parcel.from_bytes(native_pop(handle).bytes))
        expect(queue.pop.inspect).to eq(item.inspect)
      end
    end

    it "reads #{kind} plain data that was pushed before the queue was opened" do
      items = plain.map(&make) * 50
      items.reject! { |item| item.to_s.size > 1000 }
      queue.push_all(items)
      queue.peek
      expect(items.map { native_view(native_pop(handle)) }).to eql(items)
    end
  end

  it "speaks MessagePack, with extension type 0 for a Symbol" do
    bytes = "\x82\xD5\x00id\xCD\x01\x00\xA1k\x93\xC0\xC4\x01\xFF\xCB\x3F\xF8\0\0\0\0\0\0".b
    item = { id: 256, "k" => [nil, "\xFF".b, 1.5] }
    expect(Probe::Parcel.from_value(item).bytes).to eq(bytes)
    expect(Probe::Parcel.from_bytes(bytes).value).to eql(item)
  end

  it "shows native code a long String and a long Array of immediates" do
    item = ["é" * 5000, Array.new(1000) { |number| number * -1.5 }, [nil, true, 300, :name], []]
    expect(seen_natively(item)).to eq(item)
  end

  it "says that it can't read an object whose state is in C" do
    expect { seen_natively([File.stat(__FILE__)]) }.to raise_error(ArgumentError, /an instance of File::Stat/)
  end

  it "gives Ruby new UTF-8 and binary Strings" do
    strings = seen_natively(["a".encode("US-ASCII"), "b", "c".b])
    expect(strings.map { |string| [string.encoding, string.frozen?] })
      .to eq([[Encoding::UTF_8, false], [Encoding::UTF_8, false], [Encoding::BINARY, false]])
  end

  it "writes a part that is there twice twice, and leaves out a Hash's default" do
    part = [+"part", { a: +"b" }]
    counts = Hash.new([+"default"]).update(x: part)
    expect(seen_natively([counts, part, part[1]])).to eq([{ x: part }, part, part[1]])
  end

  it "reads up to 128 levels" do
    expect([seen_natively(nest(128)), seen_natively(Ractor.make_shareable(nest(128)))]).to all(eq(nest(128)))
  end

  it "still gives Ruby the same shareable object, and a full copy of any other" do
    handle
    shared = [+"a"].each(&:freeze).freeze
    copied = [Hash.new(5), "é".encode("UTF-16LE"), shared].tap { |array| array << array }
    queue << shared << copied << 7
    expect(queue.to_a.first).to equal(shared)
    expect(queue.pop_many(3)).to match([equal(shared), be_a_copy_of(copied), 7])
  end

  it "lets the Symbols that it made be collected" do
    off_stack { 2000.times { |number| Probe::Parcel.from_bytes("\xD7\0pr#{number.to_s.rjust(6, "0")}").value } }
    collect
    expect(Symbol.all_symbols.grep(/\Apr\d{6}\z/).size).to be < 100
  end

  describe "that isn't plain data" do
    point = Struct.new(:x)
    {
      "a Struct" => [-> { { at: point.new(1) } }, /an instance of #<Class/],
      "a Range" => [-> { [1..2] }, /an instance of Range/],
      "a Set" => [-> { [Set[1]] }, /an instance of Set/],
      "a class" => [-> { String }, /an instance of Class/],
      "a wide Integer" => [-> { [2**64, 1] }, /more than 64 bits/],
      "a wide negative Integer" => [-> { -(2**63) - 1 }, /more than 64 bits/],
      "broken UTF-8" => [-> { +"\xFF" }, /isn't valid/],
      "another encoding" => [-> { "é".encode("ISO-8859-1") }, /another encoding/],
      "instance variables" => [-> { (+"a").tap { |it| it.instance_variable_set(:@b, 1) } }, /instance variables/],
      "a cycle" => [-> { [].tap { |it| it << it } }, /contains itself/],
      "129 levels" => [-> { 129.times.reduce(1) { |inner, _| [inner] } }, /128 deep/]
    }.each do |name, (make, reason)|
      it "says why it can't read #{name}, and keeps the item whole" do
        [make.call, Ractor.make_shareable(make.call)].each do |item|
          queue << item << :next
          parcel = native_pop(handle)
          expect { parcel.bytes }.to raise_error(ArgumentError, reason)
          expect(native_view(native_pop(handle))).to eq(:next)
          native_push(handle, parcel)
          expect(queue.pop).to be_a_copy_of(item)
        end
      end
    end

    it "stops at a small item that stands for a vast one" do
      vast = 60.times.reduce("x" * 100_000) { |half, _| [half, half] }
      expect { Probe::Parcel.from_value(vast).bytes }.to raise_error(/256 MiB/)
      expect { Probe::Parcel.from_value(Ractor.make_shareable(vast)).bytes }.to raise_error(/256 MiB/)
    end

    it "passes a moved IO on" do
      reader, writer = IO.pipe
      queue.push(reader, move: true)
      parcel = native_pop(handle)
      expect { parcel.bytes }.to raise_error(/moved IO/)
      native_push(handle, parcel)
      writer.puts "through"
      expect(queue.pop.gets).to eq("through\n")
    end

    it "refuses what a push refuses" do
      expect { Probe::Parcel.from_value([proc {}]) }.to raise_error(TypeError, /can't copy Proc at \[0\]/)
    end
  end

  it_in_child "turns damaged bytes into an error or a value, never a crash" do
    random = Random.new(5)
    seeds = plain.reject { |item| item.to_s.size > 1000 }.each_cons(6).map { |it| Probe::Parcel.from_value(it).bytes }
    built = 30_000.times.count do |round|
      bytes = seeds.sample(random:).dup
      random.rand(1..3).times { bytes[random.rand(bytes.size), random.rand(2)] = random.bytes(random.rand(1..2)) }
      value = under_gc_stress((round % 500).zero?) { Probe::Parcel.from_bytes(bytes).value }
      expect(native_view(Probe::Parcel.from_value(value)).inspect).to eq(value.inspect)
    rescue ArgumentError => e
      raise unless e.message.start_with?("the parcel ")
    end
    expect(built).to be_between(1000, 29_000)
  end
end
