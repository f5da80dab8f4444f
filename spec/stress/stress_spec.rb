# frozen_string_literal: true

require "tmpdir"
require_relative "../../tests/probe/build"

# Each script checks its own run, and fails with what went wrong.
RSpec.describe "under stress" do
  def stress(script, *arguments) = ruby!("#{__dir__}/#{script}.rb", *arguments)

  arrived = /^[1-9]\d* items arrived once$/

  runs = %w[full_gc minor_gc allocation gc_stress compaction heap_walk].product(%w[unbounded 4]) +
         [%w[allocation 1], %w[reading 4], %w[listing unbounded], %w[resizing 1]]
  runs.each do |disturbance, max|
    it "carries each item across Ractors once, intact and in order (#{disturbance}, max #{max})" do
      expect(stress("traffic", "ractors", max, disturbance)).to match(arrived)
    end
  end

  [%w[full_gc 1], %w[compaction 4], %w[heap_walk 4]].each do |disturbance, max|
    it "carries each item across threads once, intact and in order (#{disturbance}, max #{max})" do
      expect(stress("traffic", "threads", max, disturbance)).to match(arrived)
    end
  end

  it "loses and doubles nothing when waiters are killed" do
    expect(stress("interrupts")).to match(arrived)
  end

  it "either raises or delivers a push that races close" do
    expect(stress("closing").scan("arrived once").size).to eq(200)
  end

  it "lets one holder at a time into each lock while threads are killed" do
    expect(stress("coordination")).to match(/^[1-9]\d* rounds took turns$/)
  end

  it "wakes a pusher at every clear" do
    expect(stress("clearing")).to eq("1200 items were pushed\n")
  end

  it "lets other Ractors run while a large pool waits" do
    expect(Array.new(5) { stress("idle_pool") }).to all(eq("24 woke\n"))
  end

  %w[timeout fiber].each do |how|
    it "gives the only shared native thread back during a wait with a #{how}" do
      env = { "RUBY_MAX_CPU" => RUBY_VERSION.start_with?("3.") ? "2" : "1" }
      expect(ruby!("#{__dir__}/one_native_thread.rb", how, env:)).to eq("woke\n")
    end
  end

  it "works in children forked in mid-traffic" do
    expect(stress("forking")).to eq("80 children worked\n")
  end

  it "lets C code fork after the VM has ended" do
    Dir.mktmpdir do |directory|
      library = ProbeBuild.compile_c("#{directory}/late_fork", "#{__dir__}/late_fork.c")
      expect(ruby!("-rholdfast", "-r", library, "-e", "")).to eq("status 0\n")
    end
  end

  it "leaves a sound heap to a child forked in another Ractor's write", if: RUBY_PLATFORM.include?("linux") do
    Dir.mktmpdir do |directory|
      env = { "LD_PRELOAD" => ProbeBuild.compile_c("#{directory}/barrier_trap", "#{__dir__}/barrier_trap.c") }
      expect(ruby!("#{__dir__}/fork_at_barrier.rb", env:)).to eq("25 writes were forked at\n")
    end
  end
end
