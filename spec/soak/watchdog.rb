# frozen_string_literal: true

require_relative "job"

module Soak
  # Runs the soak in a process of its own, so that a stall of the whole VM is noticed too.
  module Watchdog
    module_function

    # Yields a Proc that must be called now and then. Returns whether the block came to its end.
    def watch
      reader, writer = IO.pipe
      child = fork do
        Process.setpgid(0, 0)
        yield -> { writer.write_nonblock(".", exception: false) }
      end
      writer.close
      await(Process.detach(child), reader)
    ensure
      end_group(child) if child
    end

    def await(waiter, reader)
      heard = Waiting.now
      until waiter.join(0.5)
        heard = Waiting.now if reader.read_nonblock(1 << 16, exception: false).is_a?(String)
        return stalled(waiter) if Waiting.now - heard > PATIENCE + 15
      end
      puts "The process ended with #{waiter.value}" if waiter.value.signaled?
      waiter.value.success?
    end

    def stalled(waiter)
      puts "FAILED: the main thread has stalled"
      show_stacks(waiter.pid)
      waiter.join(10)
      false
    end

    # Ends the process. Ruby's own crash report shows one thread, and gdb all of them.
    def show_stacks(pid)
      system("gdb", "--batch", "--pid", pid.to_s, "--eval-command", "thread apply all backtrace 25")
      Process.kill(:ABRT, pid)
    end

    # With any child that it had forked.
    def end_group(child)
      Process.kill(:KILL, -child)
    rescue Errno::ESRCH
      nil
    end
  end
end
