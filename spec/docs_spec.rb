# frozen_string_literal: true

require "tmpdir"

RSpec.describe "the manual" do
  def self.read(path) = File.read(File.join(ChildProcess::ROOT, path), encoding: "UTF-8")

  def self.snippets(page, language) = read(page).scan(/^```#{language}\n(.*?)^```/m).flatten

  # A line that ends in `# => value` becomes a check.
  def expect_to_run(snippet, *options)
    checked = snippet.gsub(/^(\S.*?) +# => (.+)$/) do
      code, expected = Regexp.last_match.captures
      "(#{code}).then { |actual| actual == (#{expected}) or abort #{code.dump} + \" is \#{actual.inspect}\" }"
    end
    expect(ruby!("-rholdfast", *options, "-e", "#{checked}print :done")).to end_with("done")
  end

  pages = Dir.glob(%w[README.md docs/*.md], base: ChildProcess::ROOT)

  (pages - ["docs/extensions.md"]).each do |page|
    snippets(page, "ruby").each.with_index(1) do |snippet, number|
      it("does what Ruby snippet #{number} of #{page} says") { expect_to_run(snippet) }
    end
  end

  it "links only to files that exist" do
    links = pages.flat_map do |page|
      self.class.read(page).scan(/\]\((?!https:)([^)#]+)/).flatten.map { |link| File.join(File.dirname(page), link) }
    end
    expect(links).not_to be_empty
    expect(links.reject { |link| File.exist?(File.join(ChildProcess::ROOT, link)) }).to eq([])
  end

  describe "for extension authors" do
    include NativeThreads

    source, usage = %w[rust ruby].map { |language| snippets("docs/extensions.md", language).first }

    it "builds the container that it says" do
      expect(self.class.read("tests/probe/src/mailbox.rs")).to end_with(source)
      extension = File.extname(ProbeBuild.library)
      Dir.mktmpdir do |dir|
        FileUtils.install(ProbeBuild.library, "#{FileUtils.mkdir("#{dir}/mailbox").first}/mailbox#{extension}")
        # What `bundle gem` writes round it.
        File.write("#{dir}/mailbox.rb", "module Mailbox; VERSION = '0.1.0'; end; require 'mailbox/mailbox'")
        expect_to_run(usage, "-I#{dir}", "-rmailbox")
      end
    end
  end
end
