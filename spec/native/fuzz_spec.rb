# frozen_string_literal: true

seconds = Integer(ENV.fetch("HOLDFAST_FUZZ_SECONDS", 0))

RSpec.describe "the parcel calls of holdfast.h, given damaged bytes" do
  include NativeThreads

  before(:context) do
    require ProbeBuild.c_library
    CProbe.load
  end

  let(:queue) { Holdfast::Queue.new }
  let!(:handle) { CProbe.open(queue) }

  after { CProbe.release(handle) }

  # The bytes that native code sees of a random item, or nil if it sees none.
  def bytes_of(seed)
    parcel = CProbe.from_value(RandomItem.new(seed).build)
    CProbe.read(parcel, false)
  rescue ArgumentError
    nil
  ensure
    CProbe.free(parcel) if parcel
  end

  def damage(bytes, random)
    at = random.rand(0..bytes.size)
    case random.rand(5)
    when 0 then bytes[0, at]
    when 1 then bytes.dup.insert(at, random.rand(0xc0..0xdf).chr)
    when 2 then [0xc7, size = random.rand(14), random.rand(-1..3)].pack("CCc") + random.bytes(size)
    else bytes[0, at] + random.bytes(1) + bytes[at + 1..].to_s
    end
  end

  # Whether the table took the bytes. If it did, they come back whole and become a value.
  def round_trip(bytes)
    status = CProbe.push(handle, :message_pack, bytes, 0)
    expect([status.zero?, queue.size]).to eq(CProbe.check(bytes) ? [false, 0] : [true, 1])
    return false unless status.zero?

    parcel = CProbe.pop(handle, 0).last
    expect(CProbe.read(parcel, false)).to eq(bytes)
    CProbe.into_value(parcel).inspect
  end

  # Runs 200 seeds, and more for as long as it is given.
  def fuzz(seconds)
    finish = Process.clock_gettime(Process::CLOCK_MONOTONIC) + seconds
    seeds = (0..).lazy.take_while { |seed| seed < 200 || Process.clock_gettime(Process::CLOCK_MONOTONIC) < finish }
    seeds.flat_map do |seed|
      random = Random.new(seed)
      bytes = bytes_of(seed) || random.bytes(4)
      Array.new(20) { round_trip(damage(bytes, random)) ? :taken : :refused }
    end.tally
  end

  it "takes exactly those that its check passes", deadline: seconds + 60 do
    in_child(deadline: seconds + 60) { expect(fuzz(seconds)).to match(taken: be > 50, refused: be > 50) }
  end
end
