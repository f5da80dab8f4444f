# frozen_string_literal: true

require "tmpdir"

# The heap's rules are tested in Rust. These show that each C function reaches the right one.
RSpec.describe "the counted memory of holdfast.h" do
  elsewhere = <<~C
    #include <holdfast.h>
    __attribute__((visibility("hidden"))) size_t limit_elsewhere(void) { return holdfast_get_cascade_limit(); }
  C

  before(:context) do
    Dir.mktmpdir("holdfast") do |dir|
      File.write("#{dir}/elsewhere.c", elsewhere)
      %w[FirstBinding SecondBinding].each do |name|
        File.write("#{dir}/binding.c", File.read("#{__dir__}/counted_memory.c").gsub("NAME", name))
        require ProbeBuild.compile_c("#{dir}/#{name}", "#{dir}/binding.c", "#{dir}/elsewhere.c")
      end
    end
  end

  let(:c) { FirstBinding }
  let(:size_max) { (2**64) - 1 }

  def counted = c.allocate(8, true)

  # A retained array, with the default destructor, that owns n objects.
  def array_of(size)
    array = c.retain(c.allocate_array(size, 8, false))
    size.times { |index| c.store(array, index, c.retain(counted)) }
    array
  end

  it_in_child "counts references, and frees at the last release" do
    object = counted
    expect(Array.new(2) { c.rc(object).tap { c.retain(object) } }).to eq([0, 1])
    expect(Array.new(2) { c.release(object) || c.destructions }).to eq([0, 1])
  end

  it_in_child "ignores NULL" do
    %i[retain release deallocate].each { |function| c.public_send(function, 0) }
    expect(c.rc(0)).to eq(0)
  end

  it_in_child "gives NULL for what is too large" do
    expect([c.allocate(size_max, true), c.allocate_array(2**32, 2**32, true)]).to eq([0, 0])
  end

  it_in_child "deallocates only what nothing has retained" do
    [counted, c.retain(counted)].each { |object| c.deallocate(object) }
    expect(c.destructions).to eq(1)
  end

  it_in_child "frees up to the limit, then more with each allocation, then all with a cleanup" do
    array = array_of(10)
    c.set_limit(3)
    steps = [-> { c.release(array) }, -> { counted }, -> { c.cleanup }]
    expect(steps.map { |step| step.call.then { c.destructions } }).to eq([2, 5, 11])
  end

  it_in_child "frees what is still retained only at shutdown" do
    array_of(4)
    expect(%i[cleanup shut_down shut_down].map { |step| c.public_send(step) || c.destructions }).to eq([0, 4, 4])
  end

  it_in_child "gives each extension its own heap and limit" do
    other = SecondBinding.allocate(8, true)
    c.set_limit(0)
    c.shut_down
    expect([c.limit, SecondBinding.limit, SecondBinding.destructions]).to eq([0, size_max, 0])
    c.release(c.retain(other))
    expect(SecondBinding.destructions).to eq(1)
  end
end
