# frozen_string_literal: true

RSpec.describe "another gem's own container" do
  include NativeThreads

  let(:stack) { Probe::Stack.new }

  it_behaves_like "a call that waits", (Module.new do
    def self.build = Probe::Stack.new
    def self.wait(stack, timeout: nil) = stack.pop(timeout)
    def self.release(stack) = stack.push([+"item"])
    def self.result(_stack) = ["item"]
    def self.timed_out = nil
    def self.waiters(stack) = stack.num_waiting
  end)

  it_in_child "runs no dead cycle's destructor in its callbacks from the GC" do
    require "objspace"
    off_stack { Array.new(10) { ObjectSpace.memsize_of(Probe::Tidy.new) }.clear }
    kept = Probe::Tidy.new
    GC.start
    expect([kept, *Probe::Tidy.counts]).to match([Probe::Tidy, be > 11, 0])
  end

  it_behaves_like "a holder of objects", (Module.new do
    def self.build = Probe::Stack.new
    def self.store(stack, values) = values.each { |value| stack.push(value) }
    def self.take(stack) = Array.new(stack.size) { stack.pop(0) }.reverse
    def self.clear(stack) = stack.clear
  end)

  it "is shareable, and refuses what can't be copied" do
    expect(Ractor.shareable?(stack)).to be(true)
    expect { stack.push([proc {}]) }.to raise_error(TypeError, /Proc at \[0\]/)
    expect(stack.size).to eq(0)
  end

  it "refuses to load what another structure stored" do
    other = Probe::Stack.new.push(:item)
    expect { stack.load_top_of(other) }.to raise_error(Holdfast::Error, /another structure/)
    expect(other.load_top_of(other)).to eq(:item)
  end

  it_in_child "keeps its objects while a native thread moves them about" do
    off_stack { 200.times { |number| stack.push([Heap.frozen_text(number)]) } }
    stack.stir
    3.times { collect.then { compact } }
    expect(Array.new(200) { stack.pop(0) }).to match_array(Array.new(200) { |number| [Heap.frozen_text(number)] })
  end

  it_in_child "may be one of the crate's containers, in a class of its own" do
    inbox = Probe::Inbox.new
    in_ractor(inbox) { |shared| shared.push([+"copied", Heap.frozen_text(1)]) }
    collect
    expect([inbox.pop, inbox.pop]).to eq([["copied", Heap.frozen_text(1)], nil])
  end
end
