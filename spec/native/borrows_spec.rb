# frozen_string_literal: true

RSpec.describe "a container that Rust has borrowed" do
  include NativeThreads

  %i[dropped_under_shared_ref? dropped_under_shared?].each do |question|
    it_in_child "outlives a GC, when nothing else refers to it (#{question})" do
      expect(Array.new(10) { Probe.public_send(question, Probe::Witness) }).to all(be(false))
    end
  end

  it "can be borrowed on the stack of any thread or fiber" do
    borrow = -> { Probe.dropped_under_shared_ref?(Probe::Witness) }
    expect([Thread.new { borrow.call }.value, Fiber.new { borrow.call }.resume]).to eq([false, false])
  end

  it "can't be borrowed from a Value in the heap" do
    expect { Probe.borrow_from_vec(Probe::Witness) }.to raise_error(ArgumentError, /isn't on the stack/)
  end
end
