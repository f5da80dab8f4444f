# frozen_string_literal: true

RSpec.describe "the Ruby snippets" do
  # A line that ends in `# => value` becomes a check.
  def with_checks(snippet)
    snippet.gsub(/^(\S.*?) +# => (.+)$/) do
      code, expected = Regexp.last_match.captures
      "(#{code}).then { |actual| actual == (#{expected}) or abort #{code.dump} + \" is \#{actual.inspect}\" }"
    end
  end

  %w[README.md docs/queues.md docs/values.md docs/maps.md].each do |page|
    File.read(File.join(ChildProcess::ROOT, page), encoding: "UTF-8").scan(/^```ruby\n(.*?)^```/m).flatten
        .each.with_index(1) do |snippet, number|
      it "of #{page}, number #{number}, does what it says" do
        expect(ruby!("-rholdfast", "-e", "#{with_checks(snippet)}print :done")).to end_with("done")
      end
    end
  end
end
