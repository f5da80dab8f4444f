# frozen_string_literal: true

RSpec.describe "native threads under stress" do
  include NativeThreads

  def stress(script, *arguments) = ruby!("-r#{ProbeBuild.library}", "#{__dir__}/../stress/#{script}.rb", *arguments)

  runs = %w[full_gc gc_stress compaction].product(%w[unbounded 4]) +
         [%w[minor_gc unbounded], %w[allocation 1], %w[heap_walk 4]]
  runs.each do |disturbance, max|
    it "share both ends of a queue with Ractors, and each item arrives once and intact (#{disturbance}, max #{max})" do
      expect(stress("native_traffic", max, disturbance)).to match(/^[1-9]\d* items arrived once$/)
    end
  end

  %w[full_gc minor_gc incremental compaction].each do |disturbance|
    it "move objects between queues in the middle of marking (#{disturbance})" do
      expect(stress("native_shuttle", disturbance)).to match(/^whole after [1-9]\d* moves$/)
    end
  end
end
