# frozen_string_literal: true

require "beacon"
require "timeout"

Warning[:experimental] = false

RSpec.describe Beacon do
  around { |example| Timeout.timeout(120) { example.run } }

  def value_of(ractor) = ractor.respond_to?(:value) ? ractor.value : ractor.take

  describe ".feed" do
    it "delivers each reading to one of several Ractors, and then closes the queue" do
      queue = Holdfast::SizedQueue.new(16)
      workers = Array.new(3) { Ractor.new(queue) { |queue| [].tap { |all| queue.each { all << _1 } } } }
      Beacon.feed(queue, 4, 500)
      expect(workers.flat_map { value_of(_1) }.sort).to eq(Array.new(4) { "sensor #{_1}" }.product([*0...500]))
    end

    it "stops when Ruby closes the queue" do
      queue = Holdfast::SizedQueue.new(2)
      Beacon.feed(queue, 1, 2**60)
      expect([queue.pop, queue.pop]).to eq([["sensor 0", 0], ["sensor 0", 1]])
      queue.close
      expect(Enumerator.produce { queue.pop }.take_while(&:itself).size).to be <= 2
    end

    it "refuses what isn't a Holdfast queue" do
      expect { Beacon.feed(Thread::Queue.new, 1, 1) }.to raise_error(TypeError)
    end
  end

  describe Beacon::Emitter do
    let(:emitter) { Beacon::Emitter.new }
    let(:heard) { [] }

    def emitter_in_a_cycle = Beacon::Emitter.new.then { |emitter| emitter.on(:who) { |all| all << emitter } }

    it "calls an event's listeners in order, until they are removed" do
      emitter.on(:tick) { heard << [:first, _1] }.on(:tick) { heard << [:second, _1] }
      expect([emitter.emit(:tick, 1), emitter.emit(:tock, 2), emitter.off(:tick).emit(:tick, 3)]).to eq([2, 0, 0])
      expect(heard).to eq([[:first, 1], [:second, 1]])
    end

    it "lets a listener use the emitter, or raise" do
      emitter.on(:outer) { |item| emitter.on(:inner) { raise _1 }.emit(:inner, item) }
      expect { emitter.emit(:outer, "failed") }.to raise_error("failed")
    end

    it "relays what native threads deliver" do
      queue = Holdfast::Queue.new.tap { Beacon.feed(_1, 1, 2) }
      emitter.on(:reading) { heard << _1 }.relay(queue, :reading)
      expect(heard).to eq([["sensor 0", 0], ["sensor 0", 1]])
    end

    it "is collected though its listeners refer to it, and only when nothing else does" do
      kept = emitter_in_a_cycle
      dropped = ObjectSpace::WeakMap.new
      1000.times { |number| dropped[number] = emitter_in_a_cycle }
      Beacon::Emitter.collect
      GC.start
      expect(dropped.keys.size).to be < 10
      kept.emit(:who, heard)
      expect(heard).to eq([kept])
    end

    it "belongs to the Ractor that made it" do
      foreign = value_of(Ractor.new { Beacon::Emitter.new })
      expect { foreign.emit(:tick, 1) }.to raise_error(Holdfast::Error, /outside the Ractor/)
    end
  end
end
