# frozen_string_literal: true

RSpec.describe "a wrapper" do
  include NativeThreads
  include Cycles

  it "refuses other objects, and wrappers of another type" do
    [nil, 1, Object.new, Holdfast::Queue.new, Probe::Number.new].each do |other|
      expect { Probe::Node.new.link(other) }.to raise_error(TypeError, /wrong argument type.*a wrapper of .*Node/)
    end
  end

  it "is initialized once, before use" do
    expect { Probe::Node.allocate.objects }.to raise_error(TypeError, "Probe::Node not initialized")
    expect { Probe::Node.new.send(:initialize) }.to raise_error(TypeError, "Probe::Node is already initialized")
    expect { Probe::Node.allocate.freeze.send(:initialize) }.to raise_error(FrozenError)
  end

  it_in_child "can't take over a class whose instances are something else" do
    Object.const_set(:Plain, Class.new)
    2.times { expect(Probe.define_wrapper_class("Plain")).to be(Plain) }
    %w[Regexp Time].each do |name|
      expect { Probe.define_wrapper_class(name) }.to raise_error(TypeError, /#{name} already has an allocator/)
    end
    expect { Probe.define_wrapper_class("Symbol") }.to raise_error(TypeError)
    expect(Regexp.new("a+").match?("aa")).to be(true)
  end

  it "can be subclassed, and can hold what is never in a cycle" do
    expect(Class.new(Probe::Node).new.hold(nil).hold(3).objects).to eq([nil, 3])
    expect(Probe::Number.new.to_i).to eq(7)
  end

  it "can't be copied, dumped, queued or shared" do
    node = noted(0)
    [-> { node.dup }, -> { node.clone }, -> { Marshal.dump(node) }, -> { Holdfast::Queue.new << node }]
      .each { expect(&_1).to raise_error(TypeError) }
    expect { Ractor.make_shareable(node) }.to raise_error(Ractor::Error)
    expect(Ractor.shareable?(node.freeze)).to be(false)
    expect(texts([node])).to eq([text(0)])
  end

  it_in_child "can't be sent or moved to another Ractor" do
    node = noted(0)
    ractor = Ractor.new { Ractor.receive }
    [false, true].each do |move|
      expect { ractor.send(node, move:) }.to raise_error(be_a(TypeError).or(be_a(Ractor::Error)))
    end
    expect(texts([node])).to eq([text(0)])
  end

  it_in_child "is refused when it comes back as an ended Ractor's result" do
    nodes = in_ractor { [Cycles.noted(0).tap { Probe.collect_wrappers }, Cycles.noted(1)] }
    settle
    nodes.each do |node|
      expect { node.objects }.to raise_error(Holdfast::Error, /can't use Probe::Node outside the Ractor/)
    end
  end

  it_in_child "keeps its objects from a Ractor that gets at its graph through Rust" do
    keeper = Ractor.make_shareable(Probe::Keeper.holding([noted(0)]))
    refusal = in_ractor(keeper) do |keeper|
      keeper.nodes.first.tap { Cycles.settle }.objects
    rescue Holdfast::Error => e
      e.message
    end
    expect(refusal).to eq("can't use a held object outside the Ractor that it belongs to")
  end

  it_in_child "keeps an ended Ractor's objects from everyone" do
    keeper = in_ractor { Ractor.make_shareable(Probe::Keeper.holding([Cycles.noted(0)])) }
    settle
    expect { keeper.objects }.to raise_error(Holdfast::Error, /outside the Ractor/)
  end

  it_in_child "is freed with its cycle after its Ractor has ended" do
    left = nodes_left { 20.times { in_ractor { 100.times { Cycles.noted(_1) } } } }
    expect(left).to be <= 200
  end

  it_in_child "shows a heap walk what it holds" do
    require "objspace"
    nodes = [noted(0).tap { Probe.collect_wrappers }, noted(1)]
    dump = ObjectSpace.dump_all(output: :string)
    nodes.flat_map(&:objects).each do |note|
      address = ObjectSpace.dump(note)[/"0x\h+"/]
      expect(dump.lines.grep(/"references":\[[^\]]*#{address}/).grep(%r{holdfast/hidden|"ARRAY"})).not_to be_empty
    end
  end
end
