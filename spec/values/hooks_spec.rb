# frozen_string_literal: true

require "date"
require "pathname"
require "singleton"

RSpec.describe "an item with Marshal hooks" do
  let(:queue) { Holdfast::Queue.new }

  it "may be one of Ruby's own types" do
    items = [Time.at(1, 123_456_789, :nsec, in: "+09:00"), Date.new(2024, 2, 29), Pathname.new("a/b"), Random.new(1),
             Regexp.new(+"é+", Regexp::IGNORECASE)]
    items.each { |item| expect(through_queue(item)).to eq(item).and be_an_instance_of(item.class) }
    expect(through_queue(items.first)).to have_attributes(nsec: 123_456_789, utc_offset: 9 * 3600)
  end

  it "goes through marshal_dump and marshal_load, even private ones of an anonymous class" do
    klass = Class.new do
      attr_accessor :kept, :cache

      private

      def marshal_dump = kept
      def marshal_load(kept) = self.kept = kept
    end
    item = with_ivars(klass.new, kept: [+"kept"], cache: proc {})
    expect(through_queue(item)).to be_an_instance_of(klass).and have_attributes(kept: ["kept"], cache: nil)
  end

  it "goes through _dump and _load" do
    klass = Struct.new(:text) do
      def _dump(_depth) = text.upcase
      def self._load(text) = new("#{text}!")
    end
    expect(through_queue(klass.new(+"héllo"))).to eq(klass.new("HÉLLO!"))
  end

  [String, Array, Hash].each do |parent|
    it "uses the hooks of a subclass of #{parent}" do
      klass = Class.new(parent) do
        attr_reader :loaded

        def marshal_dump = :dumped
        def marshal_load(data) = @loaded = data
      end
      expect(through_queue(klass.new).loaded).to eq(:dumped)
    end
  end

  it "uses hooks that its class gained after an earlier push" do
    klass = Struct.new(:text)
    through_queue(klass.new(+"plain"))
    klass.define_method(:marshal_dump) { nil }
    klass.define_method(:marshal_load) { |_| self.text = "hooked" }
    expect(through_queue(klass.new(+"plain")).text).to eq("hooked")
  end

  it "keeps shareable parts, shared parts, cycles and frozen state" do
    text = +"shared"
    item = [text]
    hooked = Samples::Hooked.new([text, queue, item]).freeze
    copy = through_queue(item.push(hooked, hooked))
    expect(copy[1]).to be(copy[2]).and be_frozen
    expect(copy[1].payload).to match([be(copy[0]), be(queue), be(copy)])
  end

  describe "when frozen" do
    let(:kind) do
      Class.new(Samples::Hooked) do
        def size = @size ||= payload.size
        def freeze = size.then { payload.freeze }.then { super() }
      end
    end

    it "is frozen by its class's own freeze, which may prepare what the hook left out" do
      expect(through_queue(kind.new([+"a"]).freeze)).to have_attributes(size: 1, frozen?: true)
    end

    it "is frozen only once a cycle through it is whole" do
      list = []
      list.push(kind.new(list), +"last").first.freeze
      expect(through_queue(list)).to match([have_attributes(size: 2, frozen?: true), "last"])
    end
  end

  it "goes through the hook of a subclass of a class whose own hook is passed over" do
    kind = Class.new(Gem::Version) { def marshal_dump = ["2.0"] }
    expect(through_queue(kind.allocate.tap { _1.marshal_load(["1.0"]) }).to_s).to eq("2.0")
  end

  it "may be a Singleton's instance, which the main Ractor pops as itself" do
    instance = Class.new { include Singleton }.instance
    expect(through_queue({ settings: instance })[:settings]).to be(instance)
    expect(instance).not_to be_frozen
  end

  it "isn't pushed if a hook raises or throws" do
    expect { queue << [Samples::Hooked.new(on_dump: [Kernel, :raise, IOError])] }.to raise_error(IOError)
    expect { queue << [Samples::Hooked.new(on_dump: [Kernel, :throw, :out])] }.to throw_symbol(:out)
    expect(drain(queue << [1])).to eq([[1]])
  end

  it "isn't pushed if _dump gives no String" do
    expect { queue << Class.new { def _dump(_depth) = 1 }.new }.to raise_error(TypeError)
    expect(queue).to be_empty
  end

  it "leaves the queue if a hook raises while it is rebuilt" do
    queue << [Samples.unloadable] << :next
    expect { queue.pop }.to raise_error(IOError, "can't load")
    expect(drain(queue)).to eq([:next])
  end

  it "lets a hook use the same queue" do
    queue << [+"a", Samples::Hooked.new(1, on_dump: [queue, :push, [+"dump"]], on_load: [queue, :push, [+"load"]]),
              +"z"]
    expect(Array.new(3) { queue.pop(true) }).to match([["dump"], ["a", have_attributes(payload: 1), "z"], ["load"]])
  end

  it "lets a hook switch to a fiber that copies other items" do
    pause = [Fiber, :yield]
    fibers = %w[a b].map do |name|
      Fiber.new { through_queue([+name, Samples::Hooked.new(on_dump: pause, on_load: pause), +name]).values_at(0, 2) }
    end
    expect(Array.new(3) { fibers.map(&:resume) }.last).to eq([%w[a a], %w[b b]])
  end

  it_in_child "is safe when a fiber is abandoned inside a hook" do
    off_stack do
      20.times do |number|
        hook = { (number.even? ? :on_dump : :on_load) => [Fiber, :yield] }
        Fiber.new { through_queue([frozen_text(number), Samples::Hooked.new(**hook)]) }.resume
      end
    end
    2.times { collect }
    compact
    expect(through_queue([frozen_text(1)])).to eq([frozen_text(1)])
  end

  it_in_child "keeps the parts that are already packed when a hook drops them and compacts" do
    first = []
    off_stack { first << frozen_text(1) << Struct.new(:text).new(frozen_text(2)) }
    hooks = [[first, :clear], [Heap, :collect], [Heap, :compact]].map { |on_dump| Samples::Hooked.new(on_dump:) }
    text, struct = through_queue([first, *hooks]).first
    expect([text, struct.text]).to eq([frozen_text(1), frozen_text(2)])
  end

  it_in_child "keeps every part when a hook compacts while it is rebuilt" do
    make = -> { [frozen_text(1), [+"built", frozen_text(2)]] }
    off_stack { queue << [make.call, Samples::Hooked.new(on_load: [Heap, :compact]), make.call] }
    expect(queue.pop.values_at(0, 2)).to eq([make.call, make.call])
  end

  it_in_child "doesn't take a hook's new object for an earlier one at the same address" do
    klass = Struct.new(:number) do
      def marshal_dump = GC.start(full_mark: false).then { [number.to_s] }
      def marshal_load(data) = self.number = data.first.to_i
    end
    expect(through_queue(Array.new(50) { |number| klass.new(number) }).map(&:number)).to eq((0...50).to_a)
  end

  it_in_child "stays sound when a hook empties the Array or Hash that holds it" do
    [[], {}].each do |item|
      hooks = [[item, :clear], [Heap, :collect]].map { |on_dump| Samples::Hooked.new(on_dump:) }
      off_stack { [*hooks, *Array.new(100) { +"text" }].each_with_index { |part, index| item[index] = part } }
      copy = through_queue(item)
      expect((copy.is_a?(Hash) ? copy.values : copy).compact.grep_v(Samples::Hooked).uniq - ["text"]).to be_empty
    end
  end

  # Later Rubies keep the GVL while they write a dump.
  if RUBY_VERSION < "3.4"
    it_in_child "may finish while a dump of the heap is halfway through what the push has pinned" do
      require "objspace"
      gate = Thread::Queue.new
      stub_const("Slow", Class.new { def marshal_load(_) = nil }).define_method(:marshal_dump) { gate.pop }
      item = [Slow.new] + Array.new(300_000, Holdfast::Counter.new)
      pusher = asleep { Holdfast::Queue.new.push(item).size }
      reader, writer = IO.pipe
      # The dump itself crashes if a String that it is writing is freed or grows, so none may.
      GC.disable
      part = String.new(capacity: 65_536)
      background { ObjectSpace.dump_all(output: writer) && writer.close }
      line = +""
      until line.size > 100_000 && line.include?("holdfast/hidden")
        *ended, rest = reader.read(65_536, part).unpack1("a*").split("\n", -1)
        line = ended.empty? ? line + rest : rest
      end
      gate << 1
      expect([pusher.value, IO.copy_stream(reader, File::NULL)]).to match([1, be_positive])
    end
  end
end
