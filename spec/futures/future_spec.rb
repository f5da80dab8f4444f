# frozen_string_literal: true

RSpec.describe Holdfast::Future do
  let(:future) { described_class.new }

  def states(future) = %i[resolved? fulfilled? rejected? cancelled?].select { |state| future.public_send(state) }

  def failure = raise_and_catch { raise ArgumentError, "bad size" }

  def raise_and_catch
    yield
  rescue StandardError => e
    e
  end

  it_behaves_like "a shareable container"

  it "starts pending" do
    expect([states(future), future.reason, future.wait(0), future.wait(timeout: 0)]).to eq([[], nil, false, false])
    expect { future.value(timeout: 0) }.to raise_error(Holdfast::TimeoutError)
    expect(future.inspect).to eq("#<Holdfast::Future state=pending>")
  end

  resolutions = { fulfilled: [:fulfill, 1], rejected: [:reject, IOError.new], cancelled: [:cancel] }
  resolutions.each do |state, call|
    it "stays #{state} once it is" do
      expect(future.public_send(*call)).to be(true)
      expect(resolutions.values.map { |later| future.public_send(*later) }).to all(be(false))
      expect([states(future), future.wait]).to eq([[:resolved?, :"#{state}?"], true])
      expect(future.stats).to eq(state:, waiting: 0)
      expect(future.reason).to(state == :rejected ? be_a(IOError) : be_nil)
    end
  end

  it "gives each reader a copy of the value as it was" do
    value = { sizes: [1], at: Time.at(0) }
    future.fulfill(value)
    value[:sizes] << 2
    future.value[:sizes] << 3
    expect(future.value).to eq(sizes: [1], at: Time.at(0))
  end

  it "passes a shareable value by reference, nil too" do
    values = [nil, "text", described_class.new]
    expect(values.map { |value| described_class.new.tap { _1.fulfill(value) }.value }).to match(values.map { be(_1) })
  end

  it "stays pending when the value can't be copied" do
    expect { future.fulfill({ on_done: proc {} }) }.to raise_error(TypeError, /Proc at \[:on_done\]/)
    expect(future.fulfill(1)).to be(true)
  end

  it "raises a new copy of its error, with the backtrace that it had" do
    error = failure
    future.reject(error)
    first, second = Array.new(2) { raise_and_catch { future.value } }
    expect([first, second, future.reason])
      .to all(have_attributes(class: ArgumentError, message: "bad size", backtrace: error.backtrace))
    expect(first).not_to be(second)
  end

  it "raises a shareable error, inside a rescue too" do
    future.reject(Ractor.make_shareable(KeyError.new("no such key")))
    raise "another"
  rescue RuntimeError
    expect { future.value }.to raise_error(KeyError, "no such key")
  end

  it "is rejected only with an exception" do
    ["failed", RuntimeError, nil].each { expect { future.reject(_1) }.to raise_error(TypeError, /give an exception/) }
    expect(future).not_to be_resolved
  end

  it "raises CancelledError, in a reader that was waiting too" do
    reader = asleep { raise_and_catch { future.value } }
    future.cancel
    expect(reader.value).to be_a(Holdfast::CancelledError)
  end

  describe "a moved IO" do
    let(:pipe) { IO.pipe }

    after { pipe.each(&:close) }

    it "goes to the first reader" do
      future.fulfill({ io: pipe.first }, move: true)
      pipe.last.puts("hello")
      expect([pipe.first.closed?, future.value[:io].gets]).to eq([true, "hello\n"])
      expect { future.value }.to raise_error(Holdfast::Error, /first reader/)
      expect(future).to be_fulfilled
    end

    it "stays with a sender who is too late, even if that happens while it is copied" do
      late = Struct.new(:future) do
        def marshal_dump = future.cancel
        def marshal_load(_) = nil
      end
      expect(Array.new(2) { future.fulfill([pipe.first, late.new(future)], move: true) }).to eq([false, false])
      pipe.last.puts("hello")
      expect(pipe.first.gets).to eq("hello\n")
    end
  end

  it_in_child "has one winner among Ractors that race, whom every reader sees" do
    futures = Array.new(2_000) { described_class.new }.freeze
    racers = Array.new(3) do |number|
      Ractor.new(futures, number) { |futures, number| futures.map { [_1.fulfill([+"racer", number]), _1.value.last] } }
    end
    racers.map { |racer| value_of(racer) }.transpose.each do |results|
      winners = results.each_index.select { |number| results[number].first }
      expect(results.map(&:last).uniq).to eq(winners)
    end
  end

  it_in_child "is resolved apart in a forked child" do
    expect(Process.wait2(fork { exit!(future.fulfill(1) && future.value == 1) }).last).to be_success
    expect(future).not_to be_resolved
  end

  # A row of futures, since each holds one value. They are made first, so that they can grow old.
  it_behaves_like "a holder of objects", (Module.new do
    def self.build = Holdfast::Queue.new

    def self.store(row, values)
      futures = values.map { Holdfast::Future.new }
      row.push_all(futures)
      futures.zip(values) { |future, value| future.fulfill(value) }
    end

    def self.take(row) = Array.new(row.size) { row.pop.value }
    def self.clear(row) = row.clear
  end)

  it_in_child "keeps a young value alive when it is old" do
    futures = Array.new(50) { described_class.new }
    age
    off_stack { futures.each_with_index { |future, number| future.fulfill([+"", frozen_text(number)]) } }
    GC.verify_internal_consistency
    3.times { collect(full_mark: false) }
    expect(futures.map { _1.value.last }).to eq(Array.new(50) { frozen_text(_1) })
  end

  futures = Module.new do
    include Gates

    def gates(latches) = latches.map { Holdfast::Future.new }
    def release(row) = row.gates.fetch(row.opened.increment - 1).fulfill(true)
  end

  describe "#value" do
    it_behaves_like "a call that waits", (Module.new do
      extend futures

      def self.pass(future, timeout)
        future.value(timeout:)
      rescue Holdfast::TimeoutError
        false
      end
    end)
  end

  describe "in Holdfast.select" do
    let(:queue) { Holdfast::Queue.new }

    it_behaves_like "a call that waits", (Module.new do
      extend futures
      def self.pass(future, timeout) = Holdfast.select(Holdfast::Queue.new, future, timeout:)
    end)

    it "gives its value each time, and starves no queue" do
      future.fulfill([1])
      queue.push_all(1..200)
      taken = Array.new(100) { Holdfast.select(future, queue) }.group_by(&:first)
      expect(taken.fetch(future).map(&:last)).to all(eq([1]))
      expect(taken.fetch(queue).map(&:last)).to eq((1..(200 - queue.size)).to_a)
    end

    it "raises as #value does" do
      expect { Holdfast.select(queue, future.tap(&:cancel)) }.to raise_error(Holdfast::CancelledError)
      expect { Holdfast.select(described_class.new.tap { _1.reject(failure) }) }.to raise_error(ArgumentError)
    end

    it "lets a queue's item through while it is pending" do
      selector = asleep { Holdfast.select(future, queue) }
      queue << 1
      expect(selector.value).to eq([queue, 1])
    end

    it "is waited for after every queue is closed" do
      selector = asleep { Holdfast.select(queue, future) }
      queue.close
      expect(Holdfast.select(queue, future, timeout: 0.01)).to be_nil
      future.fulfill(1)
      expect(selector.value).to eq([future, 1])
    end
  end
end
