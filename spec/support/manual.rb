# frozen_string_literal: true

require "tmpdir"

# Reads the project's Markdown pages, and runs their snippets.
module Manual
  ROOT = File.expand_path("../..", __dir__)
  PAGES = Dir.glob(%w[*.md docs/**/*.md examples/*/README.md], base: ROOT).freeze

  class << self
    def read(path) = File.read(File.join(ROOT, path), encoding: "UTF-8")

    # Each fenced block of a page, as its language and its code.
    def blocks(page) = read(page).scan(/^```(.*?)\n(.*?)^```$/m)

    def snippets(page, language) = blocks(page).filter_map { |given, code| code if given == language }

    def prose(page) = read(page).gsub(/^```.*?^```$/m, "")

    # The names that GitHub gives a page's headings.
    def anchors(page) = prose(page).scan(/^#+ (.*)/).map { |(title)| title.downcase.gsub(/[^\w -]/, "").tr(" ", "-") }
  end

  # Runs a snippet in a new Ruby and an empty directory. A line that ends in `# => value` becomes a check.
  def expect_to_run(snippet, *options, chdir: nil)
    return Dir.mktmpdir { |dir| expect_to_run(snippet, *options, chdir: dir) } unless chdir

    checked = snippet.gsub(/^ *(\S.*?) +# => (.+)$/) do
      code, expected = Regexp.last_match.captures
      "(#{code}).then { |actual| actual == (#{expected}) or abort #{code.dump} + \" is \#{actual.inspect}\" }"
    end
    # RubyGems takes longer to load than most snippets take to run.
    options << "--enable-gems" if snippet.match?(/^require "(rspec|active_support)/)
    expect(ruby!("-rholdfast", *options, "-e", "#{checked}puts '(the end)'", chdir:)).to include("(the end)")
  end
end
