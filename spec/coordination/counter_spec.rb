# frozen_string_literal: true

RSpec.describe Holdfast::Counter do
  let(:counter) { described_class.new(10) }
  let(:max) { (2**63) - 1 }
  let(:min) { -(2**63) }

  it_behaves_like "a shareable container"

  it "starts at zero, and shows its value" do
    expect([described_class.new.value, counter.inspect, counter.to_s])
      .to eq([0, "#<Holdfast::Counter value=10>", "#<Holdfast::Counter value=10>"])
    expect(described_class.allocate.inspect).to eq("#<Holdfast::Counter uninitialized>")
  end

  it "returns the new value from each change" do
    values = [counter.increment, counter.up(5), counter.decrement, counter.down(20), counter.increment(-1)]
    expect(values << counter.update { |value| value * 2 }).to eq([11, 16, 15, -5, -6, -12])
  end

  it "is set outright, or if it is as expected" do
    counter.value = 2**62
    expect([counter.compare_and_set(10, 1), counter.compare_and_set(2**62, 2), counter.value]).to eq([false, true, 2])
  end

  it "runs an update again if the value changed meanwhile" do
    seen = []
    counter.update { |value| (seen << value).one? ? counter.increment : value * 2 }
    expect([seen, counter.value]).to eq([[10, 11], 22])
  end

  it "lets an update's StopIteration through" do
    expect { counter.update { raise StopIteration } }.to raise_error(StopIteration)
  end

  it "is exact up to 64 bits, and raises beyond" do
    expect([described_class.new(max - 1).increment, described_class.new(-1).decrement(min)]).to eq([max, max])
    [[max, :increment, 1], [min, :decrement, 1], [0, :decrement, min], [0, :increment, max + 1], [0, :value=, min - 1]]
      .each do |start, change, argument|
      counter.value = start
      expect { counter.public_send(change, argument) }.to raise_error(RangeError, /64 bits/)
      expect(counter.value).to eq(start)
    end
  end

  [nil, 1.0, "1", 1r].each do |wrong|
    it "refuses #{wrong.inspect}" do
      calls = [-> { described_class.new(wrong) }, -> { counter.value = wrong }, -> { counter.increment(wrong) },
               -> { counter.decrement(wrong) }, -> { counter.compare_and_set(10, wrong) },
               -> { counter.compare_and_set(wrong, 1) }, -> { counter.update { wrong } }]
      calls.each { |call| expect(&call).to raise_error(ArgumentError, "expected an Integer, not #{wrong.class}") }
      expect(counter.value).to eq(10)
    end
  end

  it "refuses a second argument" do
    expect { counter.increment(1, 2) }.to raise_error(ArgumentError, /given 2/)
  end

  it_in_child "gives every caller in every Ractor a different number" do
    ractors = Array.new(4) do |index|
      Ractor.new(counter, index.even?) do |counter, native|
        Array.new(50_000) { native ? counter.increment : counter.update { |value| value + 1 } }
      end
    end
    expect(ractors.flat_map { |ractor| value_of(ractor) }.sort == (11..200_010).to_a).to be(true)
  end
end
