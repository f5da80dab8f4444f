# frozen_string_literal: true

# The heap's rules are tested in Rust. These show that each C function reaches the right one.
RSpec.describe "the functions of holdfast.h" do
  include CExtensions

  elsewhere = <<~C
    #include <holdfast.h>
    __attribute__((visibility("hidden"))) size_t limit_elsewhere(void) { return holdfast_get_cascade_limit(); }
  C

  before(:context) do
    Dir.mktmpdir("holdfast") do |dir|
      %w[FirstBinding SecondBinding].each do |name|
        source = File.read("#{__dir__}/binding.c").gsub("NAME", name)
        require build_extension(dir, name, { "binding.c" => source, "elsewhere.c" => elsewhere })
      end
    end
  end

  let(:c) { FirstBinding }
  let(:size_max) { (2**64) - 1 }

  describe "counted memory" do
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

  describe "queues" do
    let(:queue) { Holdfast::SizedQueue.new(3) }
    let(:handle) { c.open_queue(queue) }

    it_in_child "names what isn't a queue" do
      [nil, 7, Thread::Queue.new, Holdfast::Map.new].each do |object|
        expect { c.open_queue(object) }.to raise_error(TypeError, /(?=.*Queue)(?=.*#{object.class})/)
      end
      expect { c.open_queue(Holdfast::Queue.allocate) }.to raise_error(TypeError, /initialized/)
    end

    it_in_child "pushes text, bytes and MessagePack, until the queue is full" do
      statuses = [c.push_text(handle, "é"), c.push_binary(handle, "é"), c.push_packed(handle, "\x92\x01\xC0")]
      expect([*statuses, c.push_text(handle, "")]).to eq([0, 0, 0, 1])
      expect(queue.to_a).to eq(["é", "é".b, [1, nil]])
    end

    it_in_child "refuses bad bytes, and says why" do
      expect([c.push_text(handle, "\xFF"), c.push_packed(handle, "\x92\x01"), queue.size]).to eq([3, 3, 0])
      expect([c.check("\x92\x01"), c.check("\x01")]).to match([a_string_matching(/\w+ \w+/), nil])
    end

    it_in_child "pops an item, or says why there is none" do
      queue << { id: 1..2 }
      expect([0, 0, 1].map { |timeout| c.pop(handle, timeout) }).to eq([[0, { id: 1..2 }], [1, nil], [4, nil]])
      queue.close
      expect([c.pop(handle, 1), c.push_text(handle, "")]).to eq([[2, nil], 2])
    end

    it_in_child "packs a value, and reads it if it is plain data" do
      expect([c.packed([1, nil]), c.packed(Object.new)]).to eq(["\x92\x01\xC0".b, nil])
      expect { c.packed(-> {}) }.to raise_error(TypeError, /Proc/)
    end
  end
end
