# frozen_string_literal: true

RSpec.describe "Holdfast.main" do
  extend Scenarios

  it "is shareable, and is never copied" do
    expect([Ractor.shareable?(Holdfast.main), Holdfast.main.inspect]).to match([true, /\A#<Holdfast.main threads=0/])
    expect { Holdfast.main.dup }.to raise_error(TypeError)
    expect { Marshal.dump(Holdfast.main) }.to raise_error(TypeError)
  end

  it "has no thread before it is used" do
    expect(ruby!("-rholdfast", "-e", "Holdfast.main; Ractor.new { nil }; print Thread.list.size")).to eq("1")
  end

  { "waits for the Ractor" => "ractor.respond_to?(:value) ? ractor.value : ractor.take",
    "sleeps" => "sleep", "reads" => "IO.pipe { |reader, _| reader.read }", "computes" => "loop { nil }",
    "waits in Holdfast" => "Holdfast::Queue.new.pop", "joins a thread" => "Thread.new { sleep }.join" }
    .each do |what, code|
    it "runs a job from a Ractor that comes unannounced, while the main thread #{what}" do
      expect(ruby!("-rholdfast", "-e", <<~RUBY)).to eq("[1, 2]")
        $list = [1]
        ractor = Ractor.new do
          sleep 0.02
          $stdout.syswrite(Holdfast.main.run(2) { |number| $list << number }.inspect)
          exit!(0)
        end
        #{code}
        abort "the main thread's wait was cut short"
      RUBY
    end
  end

  scenario "has submit, post and run, from the main Ractor and from a job" do
    log = Holdfast::Queue.new
    main = Holdfast.main
    job = Holdfast.submit { main.post(2) { |n| log << n } && main.submit(a: 1) { |a:| [a, Ractor.current] }.value }
    expect(job.value).to eq([1, Ractor.main])
    expect([log.pop, main.run(->(text) { text << "b" }, +"a")]).to eq([2, "ab"])
  end

  scenario "resolves the future of a job that raises, exits or ends its thread" do
    expect { Holdfast.main.run { raise EOFError } }.to raise_error(EOFError)
    expect { Holdfast.main.run { exit } }.to raise_error(SystemExit)
    3.times { expect { Holdfast.main.run { Thread.exit } }.to raise_error(Holdfast::Error) }
  end

  scenario "starts a thread for each job that waits, ends them when idle, and starts again" do
    before = Thread.list
    twenty = Holdfast::Latch.new(20)
    futures = Holdfast.submit { Array.new(20) { Holdfast.main.submit { meet(twenty) } } }.value
    expect(futures.map(&:value)).to all(be(true))
    wait_until { Thread.list == before }
    expect(in_ractor { Holdfast.main.run { Holdfast.main.run { :nested } } }).to eq(:nested)
  end

  scenario "goes on after its idle threads are killed" do
    Holdfast.main.run { nil }
    (Thread.list - [Thread.current]).each(&:kill).each(&:join)
    expect(in_ractor { Holdfast.main.run { 1 } }).to eq(1)
  end

  scenario "serves the jobs that a signal handler's wait_for_termination waits for" do
    executor = Holdfast::Executor.new(1)
    gate = Holdfast::Latch.new
    future = executor.submit { gate.wait && Holdfast.main.run { :served } }
    trap("USR1") { executor.shutdown && (gate.count_down || executor.wait_for_termination) }
    Process.kill("USR1", Process.pid)
    expect(future.value).to eq(:served)
  end

  scenario "works in a forked child, which rejects the parent's jobs" do
    gate = Holdfast::Latch.new
    future = Holdfast.main.submit { gate.wait }
    wait_until { gate.num_waiting == 1 }
    in_child { expect([future.rejected?, in_ractor { Holdfast.main.run { 1 } }]).to eq([true, 1]) }
    gate.count_down
    expect(future.value).to be(true)
  end

  it "doesn't hold up the exit" do
    script = "module Jobs; 3.times { Holdfast.main.post { sleep } }; Holdfast.main.run { nil }; end"
    expect(ruby!("-rholdfast", "-e", script)).to eq("")
  end
end
