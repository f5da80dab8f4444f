# frozen_string_literal: true

%w[comparison core libraries].each { |file| require_relative "differential/#{file}" }

RSpec.describe "a copy, beside its original and beside what Ractor#send delivers" do
  Specimen.groups.each do |group, specimens|
    # Active Support needs it, and a Ruby that was built without its bundled gems lacks it.
    loads = !group.include?("Active Support") || Gem.find_files("bigdecimal.rb").any?

    it_in_child "answers alike or is refused, for #{group}", deadline: 180, skip: !loads do
      ENV["TZ"] = "America/New_York"
      $VERBOSE = nil
      # Only the main Ractor can load code, so all is loaded before another starts.
      present = specimens.select(&:load).each(&:forms)
      comparison = Comparison.new
      faults = present.flat_map { |specimen| comparison.faults(specimen) }
      expect(present).not_to be_empty
      expect(faults).to be_empty, faults.join("\n")
    end
  end
end
