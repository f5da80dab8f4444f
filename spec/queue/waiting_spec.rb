# frozen_string_literal: true

RSpec.describe "waiting on a queue" do
  popping = Module.new do
    def build = Holdfast::Queue.new
    def wait(queue, **timeout) = queue.pop(**timeout)
    def release(queue) = queue << [+"item"]
    def result(_queue) = ["item"]
    def timed_out = nil
    def waiters(queue) = queue.num_waiting
  end

  pushing = Module.new do
    include popping
    def build = Holdfast::SizedQueue.new(1) << :first
    def wait(queue, **timeout) = queue.push([+"item"], **timeout)
    def release(queue) = queue.pop(true)
    def result(queue) = queue
  end

  describe "Queue#pop" do
    it_behaves_like "a call that waits", Module.new.extend(popping)
  end

  describe "SizedQueue#pop" do
    it_behaves_like "a call that waits", (Module.new do
      extend popping
      def self.build = Holdfast::SizedQueue.new(1)
    end)
  end

  describe "Queue#pop_many" do
    it_behaves_like "a call that waits", (Module.new do
      extend popping
      def self.wait(queue, **timeout) = queue.pop_many(8, **timeout)
      def self.result(_queue) = [["item"]]
      def self.timed_out = []
    end)
  end

  it_in_child "leaves the item if it is killed just after it was woken from a long wait in a Ractor" do
    left = in_ractor do
      queue = Holdfast::Queue.new
      thread = Thread.new { queue.pop }
      Thread.pass until thread.stop?
      sleep 0.02 # past the time after which a wait moves to a descriptor
      Waiting.wake_and_hold_gvl { queue << :item }
      [thread.kill.value, queue.pop(timeout: 0)].compact
    end
    expect(left).to eq([:item])
  end

  describe "Holdfast.select" do
    it_behaves_like "a call that waits", (Module.new do
      extend popping
      def self.wait(queue, **timeout) = Holdfast.select(Holdfast::Queue.new, queue, **timeout)
      def self.result(queue) = [queue, ["item"]]
    end)
  end

  describe "SizedQueue#push" do
    it_behaves_like "a call that waits", Module.new.extend(pushing)
  end

  describe "SizedQueue#push_all" do
    it_behaves_like "a call that waits", (Module.new do
      extend pushing
      def self.wait(queue, **timeout) = queue.push_all([[+"item"]], **timeout)
      def self.result(_queue) = 1
      def self.timed_out = 0
    end)
  end
end
