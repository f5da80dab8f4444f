# frozen_string_literal: true

RSpec.describe "the fields of an item that a Rust struct reads" do
  include NativeThreads

  let(:jobs) { Holdfast::Queue.new }
  let(:containers) do
    { queue: Holdfast::SizedQueue.new(2) << +"next", future: Holdfast::Future.new,
      counter: Holdfast::Counter.new(1), atom: Holdfast::Atom.new("current") }
  end

  # What comes back of `item` from a native thread, which names `id` and some optional fields.
  def echo(item) = Probe.echo(parcel(item)).compact

  { "copied" => :itself.to_proc, "shareable" => Ractor.method(:make_shareable) }.each do |kind, prepare|
    context "when it is #{kind}" do
      it "may be anything, unless they are named" do
        others = [Samples::Point.new(1, [2]), 1..2, 2**64, "é".encode("UTF-16LE"), +"\xFF", Set[1], String, /a/, 1r,
                  [].tap { |it| it << it << it }, 200.times.reduce(1) { |inner, _| [inner] }, IOError.new("e"),
                  with_ivars([1], note: 1), Samples::Hooked.new([1]), Samples::Text.new("a"), Holdfast::Map.new,
                  Time.at(-1), Time.at(2**70), Holdfast::Queue.new]
        others.each { |other| expect(echo(prepare.call({ other:, id: 1, more: [other] }))).to eq(id: 1) }
      end

      it "are named by the error, if they can't be read" do
        expect { echo(prepare.call({ id: 1, name: Samples::Point.new })) }
          .to raise_error(TypeError, "native code can't read an instance of Samples::Point at [:name]")
        expect { echo(prepare.call({ id: -1 })) }.to raise_error(TypeError, /expected u64 at \[:id\]\z/)
        expect { echo(prepare.call({ id: 1, future: jobs })) }
          .to raise_error(TypeError, /expected a Holdfast::Future at \[:future\]/)
      end

      it "may be a Time in any zone, to the nanosecond" do
        times = [Time.at(0), Time.now, Time.at(1, 123_456_789, :nsec, in: "+09:00"), Time.at(1.1), Time.utc(9999)]
        expect(times.map { |at| echo(prepare.call({ id: 1, at: }))[:at] }).to eq(times.map { |time| time.floor(9) })
      end

      it "may be bytes" do
        expect(["\xFF\0".b, +"é"].map do |bytes|
                 echo(prepare.call({ id: 1, bytes: }))[:bytes]
               end).to eq(["\xFF\0".b, "é".b])
      end

      it "may be containers, which come back as themselves" do
        back = echo(prepare.call({ id: 1, **containers }))
        containers.each { |name, container| expect(back[name]).to be(container) }
      end

      it "may be containers that a native thread then uses, though they were in the queue before it was opened" do
        jobs << prepare.call({ id: 5, **containers })
        Probe.touch(native_pop(Probe::Handle.new(jobs)))
        expect(containers[:future].value).to eq(["next", "current", 6])
      end
    end
  end

  it "may repeat a part of something that can't be read" do
    name = +"Ada"
    expect(echo({ user: Samples::Point.new([name]), name:, id: 1 })).to eq(id: 1, name: "Ada")
  end

  it "may be the queue that the item is in, or one that leads back to that" do
    other = Holdfast::Queue.new << { id: 2, queue: jobs }
    handle = Probe::Handle.new(jobs << { id: 0, queue: jobs } << { id: 1, queue: other })
    home, away = Array.new(2) { Probe.echo(native_pop(handle))[:queue] }
    expect([(home << :same).size, jobs.pop, away]).to match([1, :same, be(other)])
  end

  it "are those of the item, for an error's parcel" do
    handle = Probe::Handle.new(jobs)
    begin
      (jobs << { id: 1, other: Samples.unloadable }).pop
    rescue IOError => e
      jobs << e.parcel << e.parcel
    end
    expect(Probe.echo(native_pop(handle))).to include(id: 1)
    expect { jobs.pop }.to raise_error(IOError) { |again| expect(again.parcel).to be(e.parcel) }
  end

  it "are no plain bytes if one is a container, and bytes can't forge one" do
    expect { parcel([jobs]).bytes }.to raise_error(ArgumentError, /container/)
    expect { Probe::Parcel.from_bytes("\xD6\x01\0\0\0\0".b) }.to raise_error(ArgumentError, /MessagePack type/)
  end

  it_in_child "keep their containers alive, in place and working, and then let them go" do
    handle = Probe::Handle.new(jobs)
    alive = survivors do |track|
      off_stack { 30.times { |id| jobs << { id:, future: track.call(Holdfast::Future.new) }.freeze } }
      parcels = Array.new(30) { native_pop(handle) }
      collect && compact
      expect(parcels.map { |it| Probe.echo(it)[:future].fulfill(1) }).to all(be(true))
    end
    expect(alive).to be < 5
  end
end
