# frozen_string_literal: true

RSpec.describe Holdfast::Queue do
  let!(:queue) { described_class.new }

  it_behaves_like "a shareable container"
  it_behaves_like "a Thread::Queue"
  it_behaves_like "a Holdfast queue"
  it_behaves_like "a queue with an item in flight"

  it_behaves_like "a holder of objects", (Module.new do
    extend QueueHolder
    def self.build = Holdfast::Queue.new
  end)

  context "when filled and emptied in batches" do
    it_behaves_like "a holder of objects", (Module.new do
      extend QueueHolder
      def self.build = Holdfast::Queue.new
      def self.store(queue, values) = queue.push_all(values)
      def self.take(queue) = queue.pop_many(1_000_000, timeout: 0)
    end)
  end

  describe ".new" do
    it "takes its first items from anything with to_a" do
      expect([[1, nil], 1..2, { a: 1 }, nil].map { |items| drain(described_class.new(items)) })
        .to eq([[1, nil], [1, 2], [[:a, 1]], []])
    end

    it "copies them, and leaves the originals unfrozen" do
      items = [+"text"]
      queue = described_class.new(items)
      items.first << " changed"
      expect(queue.pop).to eq("text").and(satisfy { |text| !text.frozen? })
    end

    it "refuses anything else" do
      expect { described_class.new(42) }.to raise_error(TypeError, "can't convert Integer into Array")
      expect { described_class.new(double(to_a: 1)) }.to raise_error(TypeError)
      expect { described_class.new([proc {}]) }.to raise_error(TypeError, /Proc/)
      expect { described_class.new([], []) }.to raise_error(ArgumentError)
    end

    it "can't be run again on a queue in use" do
      queue << 1
      expect { queue.send(:initialize, [2]) }.to raise_error(StandardError)
      expect(drain(queue)).to eq([1])
    end
  end

  it "has no bound, so push takes no non_block" do
    expect { queue.push(1, true) }.to raise_error(ArgumentError)
    expect(queue).not_to respond_to(:max, :max=)
  end

  it "holds a long backlog" do
    200_000.times { |number| queue << number }
    expect(queue.size).to eq(200_000)
    expect(drain(queue) == (0...200_000).to_a).to be(true)
  end

  it "has a short inspect" do
    expect((queue << 1 << 2).inspect).to eq("#<Holdfast::Queue size=2>")
    expect(queue.close.inspect).to eq("#<Holdfast::Queue size=2 closed>")
  end

  describe "a subclass" do
    before do
      stub_const("Doubling", Class.new(described_class) { def push(number) = super(number * 2) })
    end

    it "can override a method and call super" do
      expect(Doubling.new.push(2).pop).to eq(4)
    end

    it "shows its own name" do
      expect(Doubling.new.inspect).to eq("#<Doubling size=0>")
    end

    it "can fill itself in initialize, from objects that stay unfrozen" do
      text = +"text"
      subclass = Class.new(described_class) { define_method(:initialize) { super().then { self << text } } }
      expect([subclass.new.pop, text.frozen?]).to eq(["text", false])
    end

    it "raises TypeError if initialize never calls super" do
      subclass = Class.new(described_class) { define_method(:initialize) { nil } }
      expect { subclass.new << 1 }.to raise_error(TypeError, /not initialized/)
    end
  end
end
