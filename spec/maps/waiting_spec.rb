# frozen_string_literal: true

# Each gate is a map, whose key a fiber of the holding thread is computing.
keys = Module.new do
  include Gates::Held

  def holders = Thread.current[:holders] ||= {}
  def hold(map) = (holders[map] = Fiber.new { map.compute(:key) { Fiber.yield } }).resume
  def let_go(map) = holders.delete(map).resume

  def pass(map, timeout)
    write(map, timeout)
  rescue Holdfast::TimeoutError
    false
  end
end

RSpec.describe "waiting for a key" do
  after { Gates::Held.dismiss(container) }

  describe "Map#put" do
    it_behaves_like "a call that waits", (Module.new do
      extend keys
      def self.gates(latches) = latches.map { Holdfast::Map.new }
      def self.write(map, timeout) = map.put(:key, true, timeout:)
    end)
  end

  describe "Cache#fetch" do
    it_behaves_like "a call that waits", (Module.new do
      extend keys
      def self.gates(latches) = latches.map { Holdfast::Cache.new(1) }
      def self.write(cache, timeout) = cache.fetch(:key, timeout:) { true }
    end)
  end
end

{ Holdfast::Map => [], Holdfast::Cache => [10] }.each do |kind, arguments|
  RSpec.describe "#{kind}: a writer that waits for a key" do
    include_context "with a key being computed"

    let!(:map) { kind.new(*arguments) }

    def writer(**timeout) = asleep { map.increment(:key, **timeout) }

    context "with a thread as the holder" do
      before { computing(:key) }

      it "is served, as are all the others" do
        writers = [nil, 600, Float::INFINITY, Float::NAN, 2**70].map { |timeout| writer(timeout:) }
        wait_until { map.num_waiting == 5 }
        gate << 0
        expect(writers.map(&:value)).to match_array(1..5)
      end

      it "changes nothing if it times out or is killed" do
        expect { map.delete(:key, timeout: 0.001) }.to raise_error(Holdfast::TimeoutError)
        writer.kill.join
        gate << 10
        expect(map.increment(:key)).to eq(11)
      end

      it "finds the key free in a forked child, and unchanged" do
        waiting = writer
        in_child { expect(map.increment(:key, timeout: 0)).to eq(1) }
        gate << 5
        expect(waiting.value).to eq(6)
      end
    end

    it "waits for another fiber of its scheduler" do
      Scheduler.run do
        Fiber.schedule { map.compute(:key) { gate.pop } }
        Fiber.schedule { map.increment(:key) }
        gate << 1
      end
      expect(map[:key]).to eq(2)
    end

    it_in_child "keeps the key in a child that the block itself forks" do
      child = nil
      map.compute(:key) { (child = fork) ? :parent : :child }
      exit!(map[:key] == :child) unless child
      expect([map[:key], Process.wait2(child).last.success?]).to eq([:parent, true])
    end
  end
end
