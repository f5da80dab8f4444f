# frozen_string_literal: true

RSpec.describe "maps, caches and atoms under stress" do
  %w[full_gc allocation compaction heap_walk forking].each do |disturbance|
    it "keep every value intact (#{disturbance})" do
      expect(ruby!("#{__dir__}/../stress/maps.rb", disturbance)).to eq("24000 steps\n")
    end
  end
end
