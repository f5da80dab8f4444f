# frozen_string_literal: true

require "fcntl"
require "socket"
require "tempfile"
require "tmpdir"

RSpec.describe "what goes with a moved IO" do
  linux = RUBY_PLATFORM.match?(/\A(x86_64|aarch64)-linux/)

  let(:queue) { Holdfast::Queue.new }
  let(:full) { Holdfast::SizedQueue.new(1) << :first }
  let(:path) { File.join(@directory = Dir.mktmpdir, "file") }

  after { FileUtils.remove_entry(@directory) if @directory }

  def move(io) = through_queue(io, move: true)

  def file_of(bytes, mode, **options) = File.binwrite(path, bytes).then { File.open(path, mode, **options) }

  context "with an fcntl lock", if: linux do
    let(:lock) { [Fcntl::F_WRLCK, IO::SEEK_SET, 0, 0, 0].pack("s2x4q2ix4") }
    let!(:file) { File.open(path, "w").tap { |it| it.fcntl(Fcntl::F_SETLK, lock) } }

    # Only another process can see it.
    def locked?
      Process.wait2(fork do
        File.open(path, "w").fcntl(Fcntl::F_GETLK, lock)
        exit!(lock.unpack1("s") == Fcntl::F_WRLCK)
      end).last.success?
    end

    it "is locked in the queue and for the popper, until that closes it" do
      queue.push(file, move: true)
      expect([locked?, (moved = queue.pop) && locked?, moved.close || locked?]).to eq([true, true, false])
    end

    it "stays locked if the push fails" do
      full.push(file, move: true, timeout: 0.001)
      expect { queue.push([file, proc {}], move: true) }.to raise_error(TypeError)
      expect { queue.close.push(file, move: true) }.to raise_error(ClosedQueueError)
      expect([locked?, file.close || locked?]).to eq([true, false])
    end
  end

  it_in_child "can be taken out of an epoll set that it was in", if: linux do
    create, control = RUBY_PLATFORM.start_with?("x86_64") ? [291, 233] : [20, 21]
    socket, = UNIXSocket.pair
    set = syscall(create, 0)
    event = [1].pack("Lx12")
    change = ->(operation, io) { syscall(control, set, operation, io.fileno, [event].pack("P").unpack1("Q")) }
    change.call(1, socket)
    expect(change.call(2, move(socket))).to eq(0)
  end

  context "with encodings" do
    it_in_child "reads the same bytes under any default_internal" do
      Encoding.default_internal = "UTF-8"
      expect(move(file_of("\xE9", "r:ISO-8859-1:-")).read.b).to eq("\xE9".b)
      expect(move(file_of("\xE9", "r:ISO-8859-1")).read).to eq("é")
    end

    it "keeps the options of its transcoding" do
      expect(move(file_of("a\r\nb\r\n", "rt").tap(&:gets)).read).to eq("b\n")
      expect(move(file_of("\xFF", "r:US-ASCII:UTF-8", invalid: :replace, replace: +"?!")).read).to eq("?!")
      move(File.open(path, "w", crlf_newline: true).tap { |file| file.puts("a") }).tap { |file| file.puts("b") }.close
      expect(File.binread(path)).to eq("a\r\nb\r\n")
    end

    it "keeps transcoded characters that were put back, also if the push fails" do
      file = file_of("\xE9\xE8", "r:ISO-8859-1:UTF-8").tap { |it| it.ungetc(it.getc) }
      full.push(file, move: true, timeout: 0)
      expect(move(file).read).to eq("éè")
    end

    it "goes on reading in the middle of a shift sequence, or after a byte order mark" do
      %w[ISO-2022-JP UTF-16].each do |encoding|
        file = file_of("あい".encode(encoding), "rb:#{encoding}:UTF-8").tap(&:getc)
        full.push(file, move: true, timeout: 0)
        expect(move(file).read).to eq("い")
      end
    end

    it "ends the sender's shift sequence" do
      move(File.open(path, "wb:ISO-2022-JP") << "あ").tap { |file| file << "a" }.close
      expect(File.read(path, mode: "rb:ISO-2022-JP:UTF-8")).to eq("あa")
    end

    it "is refused if it would write a second byte order mark" do
      expect { move(File.open(path, "wb:UTF-16") << "a") }.to raise_error(TypeError, /UTF-16BE/)
    end
  end

  it "keeps its number, line number, timeout and flags, and a File keeps bytes that were put back" do
    file = file_of("one\ntwo", "r+").tap(&:gets).tap { |it| it.ungetbyte(">") }
    file.close_on_exec = false
    file.timeout = 5 if file.respond_to?(:timeout)
    state = %i[fileno lineno timeout close_on_exec? autoclose? path].select { |it| file.respond_to?(it) }
    state = state.to_h { |it| [it, file.public_send(it)] }
    expect(move(file)).to have_attributes(**state, read: ">two")
  end

  it "is a duplicate if the sender's object didn't own the descriptor" do
    reader, writer = IO.pipe
    borrowed = IO.for_fd(writer.fileno, autoclose: false)
    full.push(borrowed, move: true, timeout: 0)
    expect(borrowed).to have_attributes(fileno: writer.fileno, autoclose?: false)
    moved = move(borrowed)
    writer.tap { |it| it.write("a") }.close
    moved.tap { |it| it.write("b") }.close
    expect(reader.read).to eq("ab")
  end

  context "when others use the sender's IO" do
    let!(:pipe) { IO.pipe }
    let(:reader) { pipe.first }
    let(:writer) { pipe.last }

    it "lets a thread read on if the push fails" do
      reading = asleep { reader.gets }
      expect { queue.close.push(reader, move: true) }.to raise_error(ClosedQueueError)
      writer.puts("line")
      expect(reading.value).to eq("line\n")
    end

    it "ends a thread's read before the popper has the IO" do
      reading = asleep { reader.read(1) }
      popper = asleep { queue.pop.tap { writer.write("x") }.read(1) }
      queue.push(reader, move: true)
      expect { reading.join }.to raise_error(IOError)
      expect(popper.value).to eq("x")
    end

    it "has what is unread once the push is done, though the popper got its item first" do
      writer.write("one\ntwo\n")
      pusher = asleep { full.push(reader, move: true) }
      reader.gets
      wake_and_hold_gvl { full.pop }
      expect([full.pop.gets, pusher.value]).to eq(["two\n", full])
    end

    it "stays closed if it is closed while the push waits, and then arrives closed" do
      pushers = Array.new(2) { asleep { full.push([writer, :rest], move: true) } }
      writer.close
      pushers.first.kill.join
      expect([reader.read, full.pop, full.pop]).to match(["", :first, [be_closed, :rest]])
    end

    it_in_child "keeps no child waiting that was forked before the sender could close it" do
      asleep { full.push(reader, move: true) }
      wake_and_hold_gvl { full.pop.then { nil while full.empty? } }
      expect(Process.wait2(fork { exit!(full.pop.is_a?(IO)) }).last).to be_success
    end

    # Ruby 4 has a close wait for that fiber.
    (RUBY_VERSION < "4" ? [true, false] : [true]).each do |fails|
      it_in_child "keeps the buffer of a fiber that is in io_read, if the push #{fails ? "fails" : "succeeds"}" do
        Scheduler.run do |scheduler|
          scheduler.singleton_class.undef_method(:fiber_interrupt)
          scheduler.define_singleton_method(:io_read) do |_, buffer, *|
            Fiber.yield && buffer.set_string("#{"X" * 4000}\n")
          end
          fiber = Fiber.schedule { reader.gets rescue IOError } # rubocop:disable Style/RescueModifier
          (fails ? queue.close : queue).push(reader, move: true) rescue ClosedQueueError # rubocop:disable Style/RescueModifier
          others = Array.new(200) { "a" * 8191 }
          expect([fiber.resume(true), others.grep(/X/)]).to match([fails ? end_with("X\n") : IOError, []])
        end
      end
    end
  end

  it "is taken back from a hook that got it and then raised" do
    kept = nil
    holder = Struct.new(:io) do
      def marshal_dump = io
      define_method(:marshal_load) { |io| (kept = io) && raise("can't load") }
    end
    expect { move(holder.new(File.open(path, "w"))) }.to raise_error("can't load")
    expect(kept).to be_closed
  end

  context "with a Tempfile" do
    it "is refused while the sender's would delete the file" do
      tempfile = Tempfile.new
      expect { move({ upload: tempfile }) }.to raise_error(TypeError, /at \[:upload\].*Tempfile\.create/)
      expect(tempfile).not_to be_closed
    ensure
      tempfile.close!
    end

    it "moves in both ways that the error advises" do
      named = move(Tempfile.create("", File.dirname(path)))
      unlinked = move(Tempfile.new.tap { |it| it.write("text") }.tap(&:unlink))
      GC.start
      expect([File.exist?(named.path), unlinked.tap(&:rewind).read]).to eq([true, "text"])
    end
  end

  context "without move: true" do
    def advice(item) = (queue << item) rescue $!.message # rubocop:disable Style/RescueModifier, Style/SpecialGlobalVars

    it "isn't advised for a standard stream, or where it would fail" do
      text = advice(logger: Struct.new(:device).new($stderr))
      expect([text["$stderr"], text["move:"]]).to eq(["$stderr", nil])
      IO.popen("true") { |child| expect(advice(child)).to end_with("child process") }
      expect(advice(IO.pipe.each(&:close).first)).to end_with("it is closed")
    end

    it "is advised along with what it does to the sender's IO" do
      expect(advice(File.open(path, "w"))).to include("move: true, which closes it here")
    end
  end
end
