# frozen_string_literal: true

require "stringio"

RSpec.describe "an item that can't be copied" do
  let(:queue) { Holdfast::Queue.new << :earlier }
  let(:block) { proc {} }

  def expect_refused(item, message)
    expect { queue << item }.to raise_error(TypeError, message)
    expect(queue.to_a).to eq([:earlier])
  end

  {
    Proc => -> { -> {} }, Method => -> { 1.method(:+) }, Binding => -> { binding }, Thread => -> { Thread.current },
    Fiber => -> { Fiber.current }, Thread::Mutex => -> { Mutex.new }, Enumerator => -> { [1].each },
    IO => -> { STDIN }, StringIO => -> { StringIO.new } # rubocop:disable Style/GlobalStdStream
  }.each do |klass, make|
    it "is refused if it is or holds a #{klass}" do
      expect_refused(make.call, /\Acan't copy #{klass} /)
      expect_refused([+"text", make.call], /\Acan't copy #{klass} at \[1\] to another Ractor; \S/)
    end
  end

  it "is refused if it is Ruby's own queue" do
    expect_refused([Thread::Queue.new], /Thread::Queue/)
  end

  it "is told of move: if it is an IO" do
    IO.pipe { |reader, _| expect_refused({ io: reader }, /IO at \[:io\].*move: true/) }
  end

  it "is located through Hashes and Arrays" do
    expect_refused({ done: [[1]], job: [block] }, /\Acan't copy Proc at \[:job\]\[0\] to another Ractor; /)
    expect_refused({ "name" => { 7 => block } }, /at \["name"\]\[7\] /)
  end

  it "is located through instance variables and Struct members" do
    expect_refused([with_ivars(Object.new, first: [], callback: [1, block])], /at \[0\]\.@callback\[1\] /)
    expect_refused({ point: Samples::Point.new(1, block) }, /at \[:point\]\.y /)
    expect_refused(with_ivars(+"text", callback: block), /at \.@callback /)
  end

  it "is located through a Data", if: RUBY_VERSION >= "3.2" do
    expect_refused([Samples::Pair.new(1, block)], /at \[0\]\.right /)
  end

  it "is found in a key, a Set, a default, a frozen part and what a hook returns" do
    [{ block => 1 }, Set[block], Hash.new(block), [block].freeze, Samples::Hooked.new(block)].each do |part|
      expect_refused({ part: }, /\Acan't copy Proc at \[:part\]/)
    end
  end

  it "is refused for a default proc that isn't shareable" do
    expect_refused([Hash.new { |_, key| key }], /at \[0\].*default|default.*at \[0\]/)
  end

  it "is refused for singleton methods, private ones too" do
    [Object.new, +"text", [], {}].product(%i[public private]).each do |original, visibility|
      item = original.dup
      item.define_singleton_method(:special) { 1 }
      item.singleton_class.send(visibility, :special)
      expect_refused([item], /#{item.class}.* at \[0\].*singleton|singleton.*#{item.class}.* at \[0\]/)
    end
  end

  it_in_child "gets a message of bounded length however deep it sits" do
    item = 100_000.times.reduce(block) { |inner, _| [inner] }
    expect { queue << item }.to(raise_error(TypeError) { |error| expect(error.message.size).to be < 2000 })
  end

  it "is left as it was" do
    item = [+"text", { block: }]
    expect_refused(item, /Proc/)
    expect([item, *item, block].map(&:frozen?)).to all(be(false))
  end

  it "is refused at once by a full queue, and takes no room" do
    full = Holdfast::SizedQueue.new(1) << 1
    expect { full << block }.to raise_error(TypeError)
    expect([full.pop, full.push(2, true).pop]).to eq([1, 2])
  end
end
