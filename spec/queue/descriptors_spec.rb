# frozen_string_literal: true

require "tmpdir"

RSpec.describe "a wait on a descriptor" do
  # The main thread takes one on Ruby 3.1 and 3.2 if it has company, and on later ones with M:N threads.
  it "goes on in both processes when a signal handler forks in the middle of it" do
    expect(ruby!("-rholdfast", "-e", <<~RUBY, env: { "RUBY_MN_THREADS" => "1" })).to eq("child parent")
      queue, child = Holdfast::Queue.new, nil
      trap("USR1") { (child = fork).then { Thread.new { queue << (child ? :parent : :child) } } }
      descriptors = Dir.children("/dev/fd").size
      Thread.new do
        sleep 0.001 until Dir.children("/dev/fd").size > descriptors && Thread.main.stop?
        Process.kill("USR1", Process.pid)
      end
      item = queue.pop
      Process.wait(child) if child
      print child ? item : "\#{item} "
    RUBY
  end

  it "uses a pair of sockets where there is no eventfd", if: RUBY_PLATFORM.include?("linux") do
    Dir.mktmpdir do |dir|
      File.write("#{dir}/none.c", "#include <errno.h>\nint eventfd(unsigned n, int f) { errno = ENOSYS; return -1; }")
      run!("cc", "-shared", "-fPIC", "-o", "none.so", "none.c", chdir: dir)
      output = ruby!("-rholdfast", "-I#{__dir__}/../support", "-rwaiting", "-rscheduler", "-e", <<~RUBY,
        sockets = -> { Dir.glob("/dev/fd/*").count { |path| File.socket?(path) } }
        queue, before = Holdfast::Queue.new, sockets.call
        Scheduler.run do
          Fiber.schedule { print queue.pop }
          print sockets.call - before
          Thread.new { queue << " sockets" }
        end
      RUBY
                     env: { "LD_PRELOAD" => "#{dir}/none.so" })
      expect(output).to eq("2 sockets")
    end
  end

  context "when no descriptor is free" do
    # Runs `script`, in which `exhaust` returns Files that hold every descriptor below the limit.
    def exhausted(script, **options)
      ruby!("-rholdfast", "-I#{__dir__}/../support", "-rwaiting", "-rscheduler", "-e", <<~RUBY, "-e", script, **options)
        def exhaust(limit = 64, files = [])
          Process.setrlimit(:NOFILE, limit)
          loop { files << File.open(File::NULL) }
        rescue Errno::EMFILE
          files
        end
        def litter = Thread.new { exhaust.clear }.join
        queue = Holdfast::Queue.new
      RUBY
    end

    it "collects garbage for a fiber, as File.open does" do
      expect(exhausted(<<~RUBY)).to eq("item")
        Scheduler.run do
          litter
          Fiber.schedule { print queue.pop }
          queue << :item
        end
      RUBY
    end

    it "isn't in the way of moving an IO, even one that has to be duplicated" do
      expect(exhausted(<<~RUBY)).to eq("moved")
        _, writer = IO.pipe
        litter
        queue.push([writer, $stdout], move: true).pop.last.syswrite("moved")
      RUBY
    end

    { "below" => 64, "above" => 30 }.each do |where, limit|
      it "shares none with the child that a signal handler forks, if its own is #{where} the limit" do
        expect(exhausted(<<~RUBY, env: { "RUBY_MN_THREADS" => "1" })).to eq("child parent")
          held, child = Array.new(30) { File.open(File::NULL) }, nil
          trap("USR1") { (child = fork).then { Thread.new { queue << (child ? Process.wait(child) && :parent : :child) } } }
          descriptors = Dir.children("/dev/fd").size
          Thread.new do
            sleep 0.001 until Dir.children("/dev/fd").size > descriptors && Thread.main.stop?
            held += exhaust(#{limit})
            Process.kill("USR1", Process.pid)
          end
          print queue.pop, child ? "" : " "
        RUBY
      end
    end
  end
end
