# frozen_string_literal: true

RSpec.describe "the guard and the queues of holdfast.h" do
  include NativeThreads

  before(:context) do
    require ProbeBuild.c_library
    CProbe.load
  end

  ok, timeout, closed, bad_parcel, has_gvl = *0..4
  null = 0

  let(:queue) { Holdfast::SizedQueue.new(3) }
  let!(:handle) { CProbe.open(queue) }

  after { CProbe.release(handle) }

  it "describes the table that the gem has" do
    expect(CProbe.table_sizes.uniq.size).to eq(1)
  end

  it "raises in C and in Rust for a table that is too old, or too short" do
    script = <<~RUBY
      [0, 1].product([-> { CProbe.load }, -> { Probe::Handle.new(Holdfast::Queue.new) }]) do |version, use|
        CProbe.publish_old_table(version)
        use.call
      rescue LoadError => e
        puts e.message
      end
    RUBY
    expect(ruby!("-rholdfast", "-r#{ProbeBuild.library}", "-r#{ProbeBuild.c_library}", "-e", script).lines)
      .to match([/needs version \d+ of Holdfast's table, but the holdfast gem has version [01]; update/] * 4)
  end

  it "raises for an object that isn't a queue" do
    expect { CProbe.open(Thread::Queue.new) }.to raise_error(TypeError, /Thread::Queue \(expected a Holdfast Queue/)
  end

  it "keeps a marker out of a consumer's work" do
    expect(CProbe.torn_steps(2000)).to eq(0)
  end

  it "pushes MessagePack, text and binary" do
    pushes = { message_pack: "\x92\x01\xD4\0a", text: "grüße", binary: "\xFF" }
    expect(pushes.map { |kind, bytes| CProbe.push(handle, kind, bytes, 0) }).to all(eq(ok))
    expect(queue.to_a).to eq([[1, :a], "grüße", "\xFF".b])
  end

  it "refuses bad bytes and says why" do
    pushes = [[:message_pack, "\x92\x01"], [:text, "\xFF"], *%i[message_pack text binary].product([nil])]
    expect(pushes.map { |kind, bytes| CProbe.push(handle, kind, bytes, 0) }).to all(eq(bad_parcel))
    expect([queue.size, CProbe.check("\x92\x01"), CProbe.check("\x01")]).to match([0, /ends in the middle/, nil])
  end

  it "pops a parcel, which reads as MessagePack, as a string and as a value" do
    queue << :name << 7
    symbol, number = Array.new(2) { CProbe.pop(handle, 0).last }
    expect([CProbe.read(symbol, false), CProbe.read(symbol, true)]).to eq(["\xD6\0name".b, "name"])
    expect { CProbe.read(number, true) }.to raise_error(/neither a String nor a Symbol/)
    expect([CProbe.into_value(symbol), CProbe.into_value(number)]).to eq([:name, 7])
  end

  it "says when there is nothing, and won't wait with the GVL" do
    expect([0, -1, 0.5, Float::INFINITY, Float::NAN].map { |seconds| CProbe.pop(handle, seconds) })
      .to eq([timeout, timeout, has_gvl, has_gvl, has_gvl].product([null]))
    queue.push_all([1, 2, 3])
    expect([0, 1].map { |seconds| CProbe.push(handle, :text, "a", seconds) }).to eq([timeout, has_gvl])
  end

  it "leaves a parcel with the caller if its push fails" do
    parcel = CProbe.from_value([1..2])
    queue.push_all([1, 2, 3])
    expect(CProbe.push_parcel(handle, parcel)).to eq(timeout)
    CProbe.close(handle)
    expect([CProbe.push_parcel(handle, parcel), CProbe.into_value(parcel)]).to eq([closed, [1..2]])
  end

  it "takes the NULL of a failed pop everywhere" do
    expect([CProbe.push_parcel(handle, null), CProbe.free(null), CProbe.release(null)]).to eq([bad_parcel, nil, nil])
    [-> { CProbe.read(null, false) }, -> { CProbe.read(null, true) }, -> { CProbe.into_value(null) }].each do |use|
      expect(&use).to raise_error(ArgumentError, "the parcel is NULL")
    end
  end

  it_in_child "waits on a Ruby thread that has released the GVL" do
    out = Holdfast::SizedQueue.new(1)
    background { CProbe.forward_all(handle, CProbe.open(out)) }
    background { 100.times { |number| queue << [frozen_text(number)] } && queue.close }
    arrived = []
    out.each { |(text)| (arrived << text) && (arrived.size % 10).zero? && collect }
    expect(arrived).to eq(Array.new(100) { |number| frozen_text(number) })
  end
end
