# frozen_string_literal: true

require "io/nonblock"
require "io/wait"
require "socket"

RSpec.describe "handing over a moved IO once its item is in" do
  let(:queue) { Holdfast::Queue.new }
  let(:pipe) { UNIXSocket.pair }
  let(:near) { pipe.first }
  let(:far) { pipe.last }

  # The hand-over runs in Thread.handle_interrupt, so the block runs just before it or just after it.
  def push_with(io, event = :c_call)
    thread = Thread.current
    trace = TracePoint.new(event) do |point|
      next unless Thread.current == thread && point.method_id == :handle_interrupt

      trace.disable
      yield
    end
    trace.enable
    queue.push(io, move: true)
  ensure
    trace.disable
  end

  def error_from
    yield
  rescue StandardError => e
    e
  end

  it "leaves the item in the queue if its popper gets an exception while it waits" do
    error = nil
    push_with(near) do
      popper = background { Thread.handle_interrupt(Object => :on_blocking) { error_from { queue.pop } } }
      wait_until { queue.empty? }
      popper.raise("stop")
      error = popper.value
    end
    expect([error.message, error.respond_to?(:parcel), queue.size]).to eq(["stop", false, 1])
    far.write("x")
    expect(queue.pop.read(1)).to eq("x")
  end

  it "has closed the sender's IO by the time that interrupts are allowed again" do
    seen = nil
    push_with(near, :c_return) { seen = [near.closed?, error_from { near.dup }.class] }
    expect(seen).to eq([true, IOError])
  end

  it "ends a thread's read, and hands over, though an exception comes first" do
    reading = asleep { error_from { near.read(1) } }
    expect { push_with(near) { raise "signal" } }.to raise_error("signal")
    far.write("x")
    expect(reading.value).to be_an(IOError)
    expect(queue.pop.read(1)).to eq("x")
  end

  context "with bytes that were buffered meanwhile" do
    let(:near) { pipe.first.tap { |socket| socket.sync = false } }

    it "ends a thread's read, and raises nothing, though they can't be written" do
      reading = asleep { error_from { near.read(1) } }
      push_with(near) { near.write("tail") && far.shutdown(:RD) }
      expect(reading.value).to be_an(IOError)
      expect { queue.pop.close }.to raise_error(Errno::EPIPE)
    end

    it_in_child "doesn't wait for room, and the popper's IO writes them" do
      nil until near.write_nonblock("x" * 4096, exception: false) == :wait_writable
      asleep { error_from { near.read(1) } }
      push_with(near) { near.write("tail") }
      reading = background { far.read }
      (queue.pop << " and more").close
      expect(reading.value.delete("x")).to eq("tail and more")
    end

    it_in_child "lets a signal handler write to the popper's IO" do
      push_with(near) { near.write("tail") }
      moved = queue.pop
      trap(:USR1) { (moved << "!").close }
      Process.kill(:USR1, Process.pid)
      expect(far.read).to eq("tail!")
    end

    it "writes them if the item is never popped, though much is still unread" do
      near.write_nonblock("x" * 1024) while near.wait_writable(0)
      push_with(near) { near.write("tail") }
      queue.clear
      expect(far.read.delete("x")).to eq("tail")
    end

    it_in_child "doesn't wait for room in a blocking socket if the item is never popped" do
      nil until near.write_nonblock("x" * 4096, exception: false) == :wait_writable
      near.nonblock = false
      push_with(near) { near.write("tail") }
      queue.clear
      expect(far.read.squeeze).to eq("x")
    end
  end

  it_in_child "raises in a signal handler that pops in the middle of the push, and keeps the item" do
    errors = []
    pop = -> { error_from { queue.pop(timeout: 0) } }
    trap(:USR1) { errors = [pop.call, Fiber.new { pop.call }.resume] }
    push_with(near) { Process.kill(:USR1, Process.pid) && wait_until { errors.any? } }
    expect(errors).to all(be_a(ThreadError).and(have_attributes(message: /try again/)))
    far.write("x")
    expect(queue.pop(true).read(1)).to eq("x")
  end

  it_in_child "opens an IO that is inside its own encoding options" do
    fallback = {}
    file = File.open(__FILE__, "r:ISO-8859-1:UTF-8", fallback:)
    fallback[:log] = file.dup.tap(&:getc)
    expect(through_queue(file, move: true)).to be_a(File).and have_attributes(closed?: false)
  end
end
