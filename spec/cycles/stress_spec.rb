# frozen_string_literal: true

RSpec.describe "cycles through both heaps, under stress" do
  include NativeThreads

  # RubyGems adds old objects, as a real program has, and so changes when Ruby's heap grows.
  def stress(name, *arguments)
    ruby!("--enable-gems", "spec/stress/cycles_#{name}.rb", ProbeBuild.library, *arguments, deadline: 240)
  end

  it "leave memory level when a million are made and dropped", deadline: 240 do
    peaks = stress("level", "1000000").lines.to_h { |line| [line[/\w+/], line.scan(/\d+/).map(&:to_i)] }
    # A cycle has one node, two Rust objects and three Ruby ones. The peaks vary with Ruby's major GCs.
    expect(peaks).to match("nodes" => all(be_between(1, 60_000)), "rust" => all(be_between(1, 120_000)),
                           "ruby" => all(be_between(1, 400_000)))
  end

  runs = %w[full_gc minor_gc incremental gc_stress compaction].product([0]) + [["allocation", 2], ["full_gc", 2]]
  runs.each do |disturbance, ractors|
    it "stay whole through random changes (#{disturbance}, #{ractors} more Ractors)", deadline: 240 do
      expect(stress("model", disturbance, ractors.to_s)).to eq("#{24 * (1 + ractors)} nodes were intact\n")
    end
  end
end
