# frozen_string_literal: true

require "rbconfig"
require "tempfile"

# Runs code in a process of its own with a deadline, so that a crash or a hang fails one example.
# RSpec's own process never starts a Ractor: doing so changes the VM for good.
module ChildProcess
  DEADLINE = 60
  ROOT = File.expand_path("../..", __dir__)

  Result = Struct.new(:output, :status) do
    def success? = status.success?
  end

  # For example groups.
  module Examples
    # Like `it`, with the body run in a forked process.
    def it_in_child(description, **metadata, &body)
      it(description, caller:, **metadata) { in_child { instance_exec(&body) } }
    end
  end

  # Runs the block in a fork. An exception or a failed expectation there fails the example.
  # With orderly_exit, the child shuts the VM down as a program's end does, and that must succeed.
  def in_child(deadline: DEADLINE, orderly_exit: false, &block)
    result = supervise(deadline) { |log| fork { run_forked(log, &block).then { orderly_exit ? exit : exit!(0) } } }
    fail_with(result) unless result.success?
  end

  # Runs a fresh Ruby with Holdfast on its load path, and returns its output. It must succeed.
  def ruby!(*arguments, **options)
    run!(RbConfig.ruby, "--disable-gems", "-W:no-experimental", "-I#{ROOT}/lib", *arguments, **options)
  end

  def run!(...)
    result = run(...)
    result.success? ? result.output : fail_with(result)
  end

  # Runs a command outside any bundle that the specs run in.
  def run(*command, env: {}, chdir: ROOT, deadline: DEADLINE)
    env = (defined?(Bundler) ? Bundler.unbundled_env : ENV.to_h).merge(env)
    supervise(deadline) do |log|
      spawn(env, *command, chdir:, in: File::NULL, out: log, err: log, pgroup: true, unsetenv_others: true)
    end
  end

  private

  def run_forked(log)
    # A fork of a fork stays in the group, so the outer deadline ends both.
    Process.setpgid(0, 0) unless @forked
    @forked = true
    [$stdout, $stderr].each { |stream| stream.reopen(log).sync = true }
    yield
  rescue Exception => e # rubocop:disable Lint/RescueException -- a failed expectation is no StandardError
    log.syswrite("#{e.class}: #{e.message}\n#{e.backtrace.grep(/#{Regexp.escape(ROOT)}/o).first(5).join("\n")}\n")
    exit!(1)
  end

  def supervise(deadline)
    Tempfile.create("holdfast", mode: File::APPEND) do |log|
      waiter = Process.detach(yield(log))
      finished = waiter.join(deadline)
      raise "no end after #{deadline} seconds\n#{File.read(log)[0, 4000]}" unless finished

      Result.new(File.read(log).scrub, waiter.value)
    ensure
      kill_child(waiter) if waiter&.alive?
    end
  end

  def kill_child(waiter)
    Process.kill(:KILL, @forked ? waiter.pid : -waiter.pid)
    waiter.join
  rescue Errno::ESRCH
    nil
  end

  def fail_with(result) = RSpec::Expectations.fail_with("#{result.status}\n#{result.output[0, 4000]}")
end
