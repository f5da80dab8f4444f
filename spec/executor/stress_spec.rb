# frozen_string_literal: true

RSpec.describe "an executor under stress" do
  [1, 2, 3].each do |seed|
    it "accounts for every job, whatever it does (seed #{seed})" do
      expect(ruby!("#{__dir__}/../stress/executor.rb", seed.to_s)).to match(/\A[1-9]\d{2,} jobs are accounted for\n\z/)
    end
  end
end
