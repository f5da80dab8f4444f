# frozen_string_literal: true

RSpec.describe "an item that can't be rebuilt" do
  let(:queue) { Holdfast::Queue.new }
  let(:dead) { Holdfast::Queue.new }
  # What the next loads do first. Once it is empty they succeed.
  let(:mishaps) { [] }

  before do
    mishaps = self.mishaps
    stub_const("Fussy", Struct.new(:payload) do
      def marshal_dump = payload

      define_method(:marshal_load) do |payload|
        mishaps.shift&.call
        self.payload = payload
      end
    end)
  end

  def failure
    yield
    raise "it didn't fail"
  rescue Exception => e # rubocop:disable Lint/RescueException
    e
  end

  def failing_once(item, error = IOError.new("can't load"), **options)
    mishaps << -> { raise error }
    queue.push(item, **options)
  end

  takers = {
    pop: :pop.to_proc,
    pop_many: ->(queue) { queue.pop_many(1).first },
    each: ->(queue) { queue.each.first },
    select: ->(queue) { Holdfast.select(Holdfast::Queue.new, queue).last }
  }
  takers.each do |name, take|
    context "with #{name}" do
      it "is the parcel of the hook's error, and pushing that pushes the item" do
        failing_once([+"job", Fussy.new(1)]) << :next
        error = failure { take.call(queue) }
        expect(error).to be_an_instance_of(IOError).and have_attributes(message: "can't load")
        expect(Ractor.shareable?(error.parcel)).to be(true)
        expect([take.call(dead << error.parcel), take.call(queue)]).to eq([["job", Fussy.new(1)], :next])
      end

      it "stays in the queue after a throw, an Interrupt or an exit" do
        queue << Fussy.new(1) << :next
        mishaps.push(-> { throw :out }, -> { raise Interrupt }, -> { exit })
        expect { take.call(queue) }.to throw_symbol(:out)
        errors = Array.new(2) { failure { take.call(queue) } }
        expect(errors).to match([be_a(Interrupt), be_a(SystemExit)]).and all(satisfy { |e| !e.respond_to?(:parcel) })
        expect(drain(queue)).to eq([Fussy.new(1), :next])
      end

      it "stays in the queue after Thread#kill or Timeout" do
        queue << Fussy.new(1)
        mishaps.push(-> { sleep }, -> { sleep })
        asleep { take.call(queue) }.kill.join
        expect { Timeout.timeout(0.01) { take.call(queue) } }.to raise_error(Timeout::Error)
        mishaps.clear
        expect(drain(queue)).to eq([Fussy.new(1)])
      end
    end
  end

  it "is the parcel of an error that another thread raises in mid-rebuild" do
    mishaps << -> { sleep }
    popper = asleep { (queue << Fussy.new(1)).pop }
    popper.raise(IOError)
    expect((dead << failure { popper.join }.parcel).pop).to eq(Fussy.new(1))
  end

  it "leaves the rest of its batch in the queue" do
    queue << [+"first"]
    failing_once(Fussy.new(2)) << 3
    queue << failure { queue.pop_many(5) }.parcel
    expect(queue.pop_many(5)).to eq([["first"], 3, Fussy.new(2)])
  end

  it "goes through every kind of push, as often as it is pushed" do
    parcel = failure { failing_once(Fussy.new(1)).pop }.parcel
    queues = [Holdfast::Queue.new([parcel]), Holdfast::SizedQueue.new(1).push(parcel),
              Holdfast::PriorityQueue.new.push(parcel, priority: 1)]
    expect(queues.flat_map { |it| [it.peek, *it.to_a, *it.pop_many(2)] }).to eq([Fussy.new(1)] * 9)
  end

  it "stays packed inside another item, and travels with its error" do
    error = failure { failing_once(Fussy.new(1)).pop }
    copy = through_queue({ error:, parcel: error.parcel })
    expect([copy[:parcel], copy[:error].parcel]).to all(be(error.parcel))
    expect(error.parcel.inspect).to eq("#<Holdfast::Parcel>")
  end

  it "is the same parcel when it fails again" do
    parcel = failure { failing_once(Fussy.new(1)).pop }.parcel
    expect(failure { failing_once(parcel).pop }.parcel).to be(parcel)
  end

  it "has no parcel after peek or to_a, which leave it in the queue" do
    failing_once(Fussy.new(1))
    mishaps << mishaps.first
    expect([failure { queue.peek }, failure { queue.to_a }]).to all(satisfy { |e| !e.respond_to?(:parcel) })
    expect(drain(queue)).to eq([Fussy.new(1)])
  end

  it "keeps each item when a hook raises one error again and again, even a frozen one" do
    [IOError.new("again"), IOError.new("again").freeze].each do |reused|
      errors = [1, 2].map { |number| failure { failing_once(Fussy.new(number), reused).pop } }
      expect(errors).to all(have_attributes(class: IOError, message: "again"))
      expect(errors.map { |error| (dead << error.parcel).pop.payload }).to eq([1, 2])
    end
  end

  it "keeps both items when its hook pops another that can't be rebuilt" do
    mishaps << -> { queue.pop }
    queue << Fussy.new(:outer)
    error = failure { failing_once(Fussy.new(:inner)).pop }
    expect([error, error.cause].map { |it| (dead << it.parcel).pop.payload }).to eq(%i[outer inner])
  end

  it "leaves its error fit for Marshal, which drops the parcel" do
    error = failure { failing_once(Fussy.new(1)).pop }
    expect(Marshal.load(Marshal.dump(error))).to have_attributes(class: IOError, message: "can't load", parcel: nil)
    expect { Marshal.dump(error.parcel) }.to raise_error(TypeError)
    expect { error.parcel.dup }.to raise_error(TypeError)
  end

  [0, 1].each do |turn|
    it "keeps a moved IO that comes #{%w[before after][turn]} the hook, for its first popper" do
      reader, writer = IO.pipe
      writer.puts("first", "second")
      reader.gets
      failing_once([reader, Fussy.new(1)].rotate(turn), move: true)
      parcel = failure { failing_once(failure { queue.pop }.parcel).pop }.parcel
      collect
      expect { (dead << parcel << parcel).peek }.to raise_error(Holdfast::Error, /moved IO/)
      writer.puts("third")
      expect(dead.pop.grep(IO).flat_map { |io| [io.gets, io.gets] }).to eq(%W[second\n third\n])
      expect { dead.pop }.to raise_error(Holdfast::Error, /already/)
    end
  end

  it "is the parcel of a Future's reader, and stays for the next" do
    reader, writer = IO.pipe
    future = Holdfast::Future.new.tap { |it| it.fulfill([reader, Fussy.new(1)], move: true) }
    mishaps.push(-> { raise IOError }, -> { throw :out })
    expect(failure { future.value }).to be_a(IOError).and respond_to(:parcel)
    expect { future.value }.to throw_symbol(:out)
    writer.puts("kept")
    expect(future.value.first.gets).to eq("kept\n")
  end

  it "keeps the moved IO of a parcel that is earlier in a batch that fails" do
    reader, writer = IO.pipe
    queue << failure { failing_once([reader, Fussy.new(1)], move: true).pop }.parcel << Samples.unloadable
    failure { queue.pop_many(2) }
    writer.puts("kept")
    expect(queue.pop.first.gets).to eq("kept\n")
  end

  it_in_child "keeps what it refers to alive and in place" do
    parcels = []
    off_stack do
      20.times { |n| parcels << failure { failing_once([frozen_text(n), Fussy.new(n)]).pop }.parcel }
    end
    collect && compact
    expect(parcels.map { |parcel| (dead << parcel).pop.first }).to eq(Array.new(20) { |n| frozen_text(n) })
  end

  it_in_child "reaches the main Ractor from one that can't rebuild it" do
    stub_const("MainOnly", Class.new do
      def marshal_dump = nil
      def marshal_load(_) = Ractor.current == Ractor.main || raise(IOError)
    end)
    error = in_ractor(queue << [MainOnly.new], dead) do |queue, dead|
      queue.pop
    rescue IOError => e
      dead << e.parcel
      e
    end
    collect
    expect([dead.pop, (dead << error.parcel).pop]).to all(match([be_a(MainOnly)]))
  end
end
