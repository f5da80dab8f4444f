# frozen_string_literal: true

require "socket"

RSpec.describe "a queue with unusual callers" do
  let(:queue) { Holdfast::Queue.new }

  it_in_child "selects from hundreds of queues through a compaction" do
    queues = Array.new(300) { Holdfast::Queue.new }
    selector = Thread.new { Holdfast.select(*queues) }
    wait_until { queues.last.num_waiting == 1 }
    compact
    queues[7] << 1
    expect(selector.value).to match([equal(queues[7]), 1])
  end

  it_in_child "keeps a whole batch when a hook throws, and putting it back rescues" do
    rescuer = Class.new do
      def marshal_dump
        raise ArgumentError
      rescue ArgumentError
        1
      end

      def marshal_load(_) = nil
    end
    thrower = Class.new(rescuer) { def marshal_load(_) = throw(:out, :thrown) }
    reader, writer = IO.pipe
    queue.push([reader, rescuer.new], move: true) << thrower.new
    writer.puts("kept")

    expect(catch(:out) { queue.pop_many(2) }).to eq(:thrown)
    expect([queue.size, queue.pop.first.gets]).to eq([2, "kept\n"])
  end

  it_in_child "wakes a fiber although another scheduler has abandoned an earlier one" do
    abandoned = Scheduler.run { |scheduler| Fiber.schedule { queue.pop }.tap { scheduler.abandon_all } }
    popped = nil
    thread = Thread.new { Scheduler.run { Fiber.schedule { popped = queue.pop } } }
    wait_until { queue.num_waiting == 2 }
    queue << 1
    thread.join
    expect([popped, abandoned.class]).to eq([1, Fiber])
  end

  it "returns from a push that moved a socket, before a deferred interrupt lands" do
    socket, = UNIXSocket.pair
    returned = false
    expect do
      Thread.handle_interrupt(Object => :on_blocking) do
        Thread.current.raise("late")
        returned = queue.push(socket, move: true).equal?(queue)
      end
    end.to raise_error("late")
    expect([returned, socket.closed?, queue.size]).to eq([true, true, 1])
  end

  it "keeps a Hash's ruby2_keywords flag" do
    hashes = [Hash, Class.new(Hash)].map { |kind| kind[to: +"a", cc: +"b"] } * 5
    copies = queue.push(hashes.flat_map { |hash| [Hash.ruby2_keywords_hash(hash), hash.dup] }).pop
    expect(copies.map { |hash| Hash.ruby2_keywords_hash?(hash) }).to eq([true, false] * 10)
    expect(copies.map(&:class).uniq).to eq(hashes.map(&:class).uniq)
  end

  it "carries an exception whose message is no String and can't become one" do
    expect(queue.push(RuntimeError.new(BasicObject.new)).pop).to be_a(RuntimeError)
  end

  it "can be measured, walked and shared while it is only allocated" do
    require "objspace"
    blank = Holdfast::Queue.allocate
    expect(ObjectSpace.memsize_of(blank)).to be < ObjectSpace.memsize_of(Holdfast::Queue.new)
    expect(ObjectSpace.reachable_objects_from(blank)).to eq([Holdfast::Queue])
    expect { Ractor.make_shareable(blank).send(:initialize) }.to raise_error(FrozenError)
  end
end
