# frozen_string_literal: true

RSpec.describe Holdfast::Executor do
  extend Scenarios

  it_behaves_like "a shareable container"

  it "has a worker for each core unless told, and starts none before it has a job" do
    expect(described_class.new).to have_attributes(size: Etc.nprocessors, running?: true)
    expect(described_class.new(3, max_queue: 9, name: :mail).inspect)
      .to eq("#<Holdfast::Executor name=mail size=3 max_queue=9 workers=0 pending=0 completed=0>")
  end

  it "refuses wrong arguments" do
    [0, -1, 1.5, "2", nil].each { |size| expect { described_class.new(size) }.to raise_error(ArgumentError, /size/) }
    expect { described_class.new(max_queue: 0) }.to raise_error(ArgumentError, /max_queue/)
    expect { described_class.new(name: 1) }.to raise_error(TypeError, /name/)
    expect { described_class.new(name: "a\0") }.to raise_error(ArgumentError, /name/)
    [[], [:symbol]].each { |given| expect { Holdfast.submit(*given) }.to raise_error(ArgumentError, /block/) }
  end

  describe "#submit" do
    scenario "runs the block in another Ractor, on copies of the arguments and keywords" do
      list = [1]
      future = Holdfast.submit(list, last: 2) { |list, last:| [list << last, Ractor.current == Ractor.main] }
      list.clear
      expect([future, future.value, list]).to match([be_a(Holdfast::Future), [[1, 2], false], []])
    end

    scenario "tells keywords from a Hash, and an Array from a list" do
      echo = ->(*arguments, **keywords) { [arguments, keywords] }
      futures = [Holdfast.submit(echo, { a: 1 }), Holdfast.submit(echo, a: 1), Holdfast.submit(echo, [1, 2].freeze)]
      expect(futures.map(&:value)).to eq([[[{ a: 1 }], {}], [[], { a: 1 }], [[[1, 2]], {}]])
    end

    it "calls a shareable or a copied object in place of a block, at the top level of any Ruby" do
      expect(ruby!("-rholdfast", "-e", <<~RUBY)).to eq("[6, \"ab\", [2, 4]]\n")
        module Times; def self.call(number, by: 2) = number * by; end
        Prefix = Struct.new(:text) { def call(rest) = text << rest }
        p [Holdfast.submit(Times, 2, by: 3).value, Holdfast.submit(Prefix.new(+"a"), "b").value, Holdfast.map([1, 2], Times)]
      RUBY
    end

    scenario "starts workers only as they are needed, up to its size" do
      executor = Holdfast::Executor.new(3)
      20.times { executor.submit { nil }.value }
      expect(executor.stats).to include(workers: 1, pending: 0, completed: 20)
      three = Holdfast::Latch.new(3)
      expect(Array.new(9) { executor.submit { meet(three) } }.map(&:value)).to all(be(true))
      expect(executor.stats).to include(workers: 3)
    end

    scenario "works from any Ractor" do
      executor = Holdfast::Executor.new(2)
      expect(in_ractor(executor) { |shared| shared.submit(20) { |number| number + 1 }.value }).to eq(21)
    end

    scenario "refuses an argument that can't be copied, and accepts nothing" do
      executor = Holdfast::Executor.new(1)
      expect { executor.submit(1, [$stdin]) { nil } }.to raise_error(TypeError, /\[:arguments\]\[1\]\[0\]/)
      expect(executor.stats).to include(pending: 0)
    end

    scenario "waits for room in a full queue, and an interrupt there submits nothing" do
      executor = Holdfast::Executor.new(1, max_queue: 1)
      gate = occupy(executor)
      ran = Holdfast::Queue.new
      executor.post { ran << 1 }
      killed, patient = [2, 3].map { |number| asleep { executor.submit { ran << number } } }
      killed.kill.join
      gate.count_down
      expect([patient.value.value.to_a, executor.stats]).to match([[1, 3], include(pending: 0)])
    end
  end

  describe "#post" do
    it "reports an error as a thread does, and goes on" do
      output = ruby!("-rholdfast", "-e", <<~RUBY)
        module Jobs
          executor = Holdfast::Executor.new(1, name: "mail")
          executor.post { raise IOError, "no route" }
          executor.post { exit }
          executor.submit { puts "next" }.value
          warn "last"
        end
      RUBY
      expect(output).to match(/\AA job of executor mail terminated with exception:\n-e:3:.* no route \(IOError\)\n/)
      expect(output.lines.grep_v(/\A\t/).drop(2)).to eq(%W[next\n last\n])
    end
  end

  describe "Future#cancel" do
    scenario "keeps a job that hasn't started from running" do
      executor = Holdfast::Executor.new(1)
      gate = occupy(executor)
      runs = Holdfast::Counter.new
      expect(executor.submit { runs.increment }.cancel).to be(true)
      gate.count_down
      expect(executor.submit { runs.value }.value).to eq(0)
    end

    scenario "lets a running job end, and drops its result" do
      executor = Holdfast::Executor.new(1)
      steps = Holdfast::Queue.new
      gate = Holdfast::Latch.new
      future = executor.submit { (steps << :started) && gate.wait && (steps << :ended) }
      expect([steps.pop, future.cancel, gate.count_down, steps.pop]).to eq([:started, true, nil, :ended])
      expect { executor.submit { nil }.wait && future.value }.to raise_error(Holdfast::CancelledError)
    end
  end

  describe "#shutdown" do
    scenario "runs the accepted jobs, refuses later ones, and ends the workers" do
      executor = Holdfast::Executor.new(2)
      gate = occupy(executor)
      futures = Array.new(5) { |number| executor.submit { number } }
      expect([executor.wait_for_termination(0), executor.shutdown, executor.running?]).to eq([false, true, false])
      [-> { executor.submit { nil } }, -> { executor.post { nil } }, -> { executor.map([]) { nil } }]
        .each { |call| expect(&call).to raise_error(Holdfast::ShutdownError) }
      expect(executor.wait_for_termination(timeout: 0.01)).to be(false)
      gate.count_down
      expect([executor.wait_for_termination, futures.map { _1.value(timeout: 0) }]).to eq([true, [0, 1, 2, 3, 4]])
      expect(executor.stats).to include(workers: 0, pending: 0, shutdown: true)
      wait_until { Ractor.count == 1 }
    end

    it "terminates an unused executor at once" do
      expect(described_class.new.tap(&:shutdown).wait_for_termination(0)).to be(true)
    end

    scenario "refuses those who wait for room" do
      executor = Holdfast::Executor.new(1, max_queue: 1)
      occupy(executor)
      executor.post { nil }
      thread = asleep { executor.submit { nil } }
      executor.shutdown
      expect { thread.join }.to raise_error(Holdfast::ShutdownError)
    end
  end

  describe "its life" do
    scenario "ends once nobody refers to it, after its jobs" do
      gate = Holdfast::Latch.new
      futures = []
      Thread.new { 8.times { futures << Holdfast::Executor.new(1).submit { gate.wait } } }.join
      GC.start
      gate.count_down
      expect(futures.map(&:value)).to all(be(true))
      wait_until { GC.start || Ractor.count < 4 }
    end

    it "doesn't hold up the exit, with idle, sleeping or busy workers and a backlog" do
      expect(ruby!("-rholdfast", "-e", <<~RUBY)).to eq("")
        module Jobs
          started = Holdfast::Latch.new(2)
          Holdfast::Executor.new(1).submit { nil }.value
          sleepy, busy = Array.new(2) { Holdfast::Executor.new(1) }
          1000.times { sleepy.post { started.count_down || sleep } }
          1000.times { busy.post { started.count_down || loop { Thread.pass } } }
          started.wait
        end
      RUBY
    end

    scenario "has new workers in a forked child, where the pending jobs are rejected and don't run" do
      executor = Holdfast::Executor.new(1)
      gate = Holdfast::Latch.new
      runs = Holdfast::Counter.new
      futures = [executor.submit { :done }.tap(&:wait), executor.submit { gate.wait }, executor.submit { 2 }]
      executor.post { runs.increment }
      wait_until { gate.num_waiting == 1 }
      in_child do
        expect(futures.drop(1).map(&:reason)).to all(be_a(Holdfast::Error).and(having_attributes(message: /forked/)))
        expect([futures.first.value, executor.submit { runs.value }.value]).to eq([:done, 0])
        expect(executor.shutdown && executor.wait_for_termination).to be(true)
      end
      gate.count_down
      expect([*futures.map(&:value), executor.submit { runs.value }.value]).to eq([:done, true, 2, 1])
    end

    scenario "stays shut down in a forked child" do
      executor = Holdfast::Executor.new(1).tap(&:shutdown)
      in_child { expect([executor.running?, executor.wait_for_termination(0)]).to eq([false, true]) }
    end
  end
end
