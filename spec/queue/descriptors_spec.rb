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
end
