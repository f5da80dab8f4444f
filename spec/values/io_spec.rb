# frozen_string_literal: true

require "socket"
require "tmpdir"
require "io/wait"

RSpec.describe "an IO pushed with move: true" do
  let(:queue) { Holdfast::Queue.new }
  let!(:pipe) { IO.pipe }
  let(:reader) { pipe.first }
  let(:writer) { pipe.last }
  let(:path) { File.join(@directory = Dir.mktmpdir, "file") }

  after do
    [*pipe, *@moved].each(&:close)
    FileUtils.remove_entry(@directory) if @directory
  end

  def move(io) = through_queue(io, move: true).tap { |moved| (@moved ||= []) << moved }

  def ended?(io) = io.read_nonblock(1, exception: false).nil?

  it "is closed for the sender, and works for the popper" do
    moved = move(writer)
    expect([writer.closed?, moved.class, moved.sync, moved.close_on_exec?]).to eq([true, IO, true, true])
    moved.write("hello")
    moved.close
    expect(reader.read).to eq("hello")
  end

  it "keeps the bytes that were read ahead or put back" do
    writer.write("one\ntwo\n")
    reader.gets
    reader.ungetbyte("> ")
    moved = move(reader)
    writer.write("three\n")
    expect([moved.gets, moved.gets]).to eq(["> two\n", "three\n"])
  end

  it "keeps a read buffer that is full" do
    writer.write("x" * 20_000)
    writer.close
    reader.getc
    expect(move(reader).read.size).to eq(19_999)
  end

  it "keeps the bytes that were not yet written" do
    writer.sync = false
    writer.write("buffered ")
    moved = move(writer)
    expect(moved.sync).to be(false)
    moved.write("and more")
    moved.close
    expect(reader.read).to eq("buffered and more")
  end

  it "keeps its direction" do
    expect { move(reader).write("x") }.to raise_error(IOError, /not opened for writing/)
    expect { move(writer).read }.to raise_error(IOError, /not opened for reading/)
  end

  it "keeps binary mode and encodings" do
    expect(move(writer.binmode)).to have_attributes(binmode?: true, external_encoding: Encoding::BINARY)
    File.binwrite(path, "\xE9\n\xE8\n")
    file = File.open(path, "r:ISO-8859-1:UTF-8").tap(&:gets)
    expect(move(file)).to have_attributes(external_encoding: Encoding::ISO_8859_1, read: "è\n")
  end

  it "keeps a File's class, path and position" do
    File.write(path, "one\ntwo\n")
    moved = move(File.open(path, "r+").tap(&:gets))
    expect(moved).to be_an_instance_of(File).and have_attributes(path:, pos: 4)
    moved.write("TWO")
    moved.close
    expect(File.read(path)).to eq("one\nTWO\n")
  end

  it "keeps a File appending" do
    File.write(path, "one")
    move(File.open(path, "a")).tap(&:rewind).tap { |file| file.write("two") }.close
    expect(File.read(path)).to eq("onetwo")
  end

  it "keeps a subclass and its instance variables" do
    klass = Class.new(File)
    moved = move(with_ivars(klass.new(path, "w"), note: +"note"))
    expect([moved.class, moved.instance_variable_get(:@note)]).to eq([klass, "note"])
  end

  it "may be a TCP server or socket" do
    server = move(TCPServer.new("127.0.0.1", 0))
    TCPSocket.open("127.0.0.1", server.addr[1]) do |client|
      client.write("one\ntwo\n")
      socket = move(server.accept.tap(&:gets))
      socket.write(socket.gets)
      expect([server.class, socket.class, client.gets]).to eq([TCPServer, TCPSocket, "two\n"])
      expect(socket.peeraddr).to eq(client.addr)
    end
  end

  it "may be a UNIX, UDP or plain socket" do
    [UNIXSocket.pair, Socket.pair(:UNIX, :STREAM)].each do |near, far|
      moved = [move(near), move(far)]
      moved.first.puts("hello")
      expect([moved.last.gets, moved.last.class]).to eq(["hello\n", far.class])
    end
    expect(move(UDPSocket.new.tap { |socket| socket.bind("127.0.0.1", 0) })).to be_an_instance_of(UDPSocket)
  end

  it_in_child "works in another Ractor" do
    near, far = UNIXSocket.pair
    ractor = Ractor.new(queue) { |queue| queue.pop.then { |socket| socket.write(socket.gets.upcase) && socket.close } }
    queue.push(far, move: true)
    near.puts("hello")
    expect(near.read).to eq("HELLO\n")
    value_of(ractor)
  end

  it "may sit inside an item, whose other parts are copied" do
    item = { pipe: [reader, writer], again: reader, text: +"text" }
    copy = through_queue(item, move: true)
    @moved = copy[:pipe]
    copy[:pipe].last.puts("hello")
    expect([copy[:again].gets, copy[:text], item[:text]]).to eq(%W[hello\n text text])
    expect(copy[:again]).to be(copy[:pipe].first)
    expect(pipe).to all(be_closed)
  end

  it "arrives after a wait on either side" do
    queue = Holdfast::SizedQueue.new(1) << :first
    pusher = asleep { queue.push(writer, move: true) }
    @moved = Array.new(2) { queue.pop }.drop(1)
    popper = asleep { Holdfast.select(queue).last }
    pusher.value.push(reader, move: true)
    @moved << popper.value
    @moved.first.puts("hello")
    expect(@moved.last.gets).to eq("hello\n")
  end

  it_in_child "stays in the queue when its popper is killed" do
    # Another Ractor pushes it, since closing the sender's IO would hand our GVL to the popper.
    parked, gate = Array.new(2) { Holdfast::Queue.new }
    Ractor.new(parked.push(writer, move: true), gate, queue) { |from, go, to| go.pop && to.push(from.pop, move: true) }
    popper = asleep { queue.pop }
    wake_and_hold_gvl { (gate << :go).then { nil while queue.empty? } }
    popper.kill.join
    queue.pop(true).tap { |moved| moved.write("hello") }.close
    expect(reader.read(5)).to eq("hello")
  end

  it "makes peek and to_a raise, and stays in the queue" do
    queue.push([writer], move: true)
    expect { queue.peek }.to raise_error(Holdfast::Error)
    expect { queue.to_a }.to raise_error(Holdfast::Error)
    queue.pop.first.tap { |moved| moved.write("hello") }.close
    expect(reader.read).to eq("hello")
  end

  it "is refused when closed, or with move: false" do
    expect { queue.push(reader, move: false) }.to raise_error(TypeError)
    expect { queue.push(writer.tap(&:close), move: true) }.to raise_error(IOError)
    expect(queue).to be_empty
  end

  context "when never popped" do
    it "is closed by clear" do
      queue.push(writer, move: true)
      expect { queue.clear }.to change { ended?(reader) }.to(true)
    end

    it_in_child "is closed when the queue is collected" do
      pipes = Array.new(20) { IO.pipe }
      Thread.new { pipes.each { |_, writer| Holdfast::Queue.new.push(writer, move: true) } }.join
      3.times { GC.start }
      expect(pipes.count { |reader, _| ended?(reader) }).to be > 15
    end

    it_in_child "is closed when a hook in its item raises" do
      pipes = Array.new(20) { IO.pipe }
      background do
        pipes.each_with_index do |(_, writer), index|
          queue.push([writer, Samples.unloadable].rotate(index), move: true)
          expect { queue.pop }.to raise_error(IOError, "can't load")
        end
        nil
      end.join
      3.times { GC.start }
      expect(pipes.count { |reader, _| ended?(reader) }).to be > 15
    end
  end

  context "when the push fails" do
    let(:full) { Holdfast::SizedQueue.new(1) << :first }

    before do
      writer.write("one\ntwo\n")
      reader.gets
    end

    # No second descriptor may be left either: it would keep the pipe open.
    def expect_still_the_senders
      expect(reader.gets).to eq("two\n")
      reader.close
      expect { writer.write("x") }.to raise_error(Errno::EPIPE)
    end

    it "stays open if the queue is closed" do
      expect { queue.close.push(reader, move: true) }.to raise_error(ClosedQueueError)
      expect_still_the_senders
    end

    it "stays open if the queue is full" do
      expect { full.push(reader, true, move: true) }.to raise_error(ThreadError)
      expect(full.push(reader, move: true, timeout: 0.005)).to be_nil
      expect_still_the_senders
    end

    it "stays open if the pusher is killed" do
      asleep { full.push(reader, move: true) }.kill.join
      expect_still_the_senders
    end

    it "stays open if another part can't be copied" do
      expect { queue.push([reader, proc {}], move: true) }.to raise_error(TypeError, /Proc/)
      expect_still_the_senders
    end
  end
end
