# frozen_string_literal: true

RSpec.describe "Rust code that Ruby suspends" do
  include NativeThreads

  context "and resumes on another native thread", if: RUBY_VERSION >= "3.3" do
    # Four Ractors share their native threads, and all keep running until each has its result.
    def in_ractors(code)
      ruby!("-rholdfast", "-r#{ProbeBuild.library}", "-e", <<~RUBY)
        ready = Holdfast::Latch.new(4)
        results = Holdfast::Queue.new
        4.times do |number|
          Ractor.new(number, ready, results) do |number, ready, results|
            results << begin; #{code}; rescue Exception => e then e.message; end
            loop { sleep 0.001 }
          end
        end
        print Array.new(4) { results.pop }.uniq.inspect
      RUBY
    end

    it "doesn't collect inside a lock that it takes afterwards" do
      expect(in_ractors("Probe.collections_in_lock(100) { sleep 0.001 }")).to eq("[0]")
    end

    it "leaves both threads able to collect if it held a lock" do
      expect(in_ractors(<<~RUBY)).to eq("[true]")
        10.times { nil until Probe.moves_in_lock? { sleep 0.001 } }
        ready.count_down
        ready.wait
        Array.new(30) { sleep 0.001; Probe.collects? }.all?
      RUBY
    end

    it "runs the finalizers that it had put off, when it releases its last lock there" do
      expect(in_ractors(<<~RUBY)).to eq("[true]")
        moves = Enumerator.produce { Probe.finalized_after_move { sleep 0.001 } }
        number > 0 || moves.lazy.select(&:itself).first(10).all?([false, true])
      RUBY
    end
  end

  it_in_child "leaves nothing dangling if it was a finalizer whose fiber is collected" do
    off_stack { 5.times { Fiber.new { Probe.moves_in_finalizer? { Fiber.yield } }.resume } }
    collect
    Array.new(50) { Fiber.new { Fiber.yield(Marshal.dump([[[["over the old stack"]]]])) }.tap(&:resume) }
    expect(Probe.frees?).to be(true)
  end

  it "can't read a held object in a finalizer" do
    expect(Probe.read_in_finalizer(1)).to match(/can't use a held object in a finalizer or destructor/)
  end

  it "can't read a held object that Ruby has freed at exit" do
    output = ruby!("-r#{ProbeBuild.library}", "-e", '$kept = Array.new(50) { Probe::LastWords.new(-> { "said" }) }')
    expect(output.lines).to all(include("Ruby is exiting")).and have_attributes(size: 50)
  end
end
