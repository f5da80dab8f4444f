# frozen_string_literal: true

RSpec.describe "a parcel's memory" do
  let(:queue) { Holdfast::Queue.new }

  it "is not reused while the queue still has the parcel, whatever its size" do
    damaged = (0..600).reject do |size|
      (queue << ("a" * size)).peek
      queue << ("b" * size)
      [queue.pop, queue.pop] == ["a" * size, "b" * size]
    end
    expect(damaged).to eq([])
  end

  it_in_child "goes round between Ractors with nothing of one item in the next" do
    items = Array.new(20_000) { |number| (number % 10).to_s * (number % 530) }
    there, back = Array.new(2) { Holdfast::SizedQueue.new(100) }
    Ractor.new(there, back) { |there, back| there.each { |item| back << item } }
    background { items.each { |item| there << item } }
    expect(items.count { |item| back.pop != item }).to eq(0)
  end
end
