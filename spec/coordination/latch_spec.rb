# frozen_string_literal: true

RSpec.describe Holdfast::Latch do
  let(:latch) { described_class.new(2) }

  it_behaves_like "a shareable container"

  it "counts from one unless told, and shows its count" do
    expect([described_class.new.count, latch.inspect]).to eq([1, "#<Holdfast::Latch count=2>"])
  end

  it "opens at zero and stays there" do
    states = Array.new(3) { [latch.count_down, latch.count, latch.wait(0)] }
    expect(states).to eq([[nil, 1, false], [nil, 0, true], [nil, 0, true]])
    expect(described_class.new(0).wait).to be(true)
  end

  it "refuses a count that is negative, huge or no Integer" do
    [-1, nil, 1.0].each { |count| expect { described_class.new(count) }.to raise_error(ArgumentError) }
    expect { described_class.new(2**64) }.to raise_error(RangeError)
  end

  it_in_child "wakes every waiter in every Ractor at the last count" do
    ractors = Array.new(3) { Ractor.new(latch) { |latch| [latch.wait, latch.count] } }
    wait_until { latch.num_waiting == 3 }
    2.times { latch.count_down }
    expect(ractors.map { |ractor| value_of(ractor) }).to all(eq([true, 0]))
  end
end
