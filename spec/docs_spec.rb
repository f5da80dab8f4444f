# frozen_string_literal: true

RSpec.describe "the manual" do
  include Manual

  describe "Ruby snippets" do
    (Manual::PAGES - %w[docs/extensions.md docs/c-extensions.md]).each do |page|
      Manual.snippets(page, "ruby").each.with_index(1) do |snippet, number|
        # Active Support can't be loaded without logger, which a Ruby built with no bundled gems lacks.
        next if snippet.include?('require "logger"') && Gem.find_files("logger").empty?

        # .ci/extensions runs the examples' own, once it has built those gems.
        gem = page[%r{\Aexamples/[^/]+}]
        it "runs number #{number} of #{page}", *(:example_gems if gem) do
          expect_to_run(snippet, *("-I#{Manual::ROOT}/#{gem}/lib" if gem))
        end
      end
    end
  end

  describe "other snippets" do
    def pages_with(language) = Manual::PAGES.select { |page| Manual.snippets(page, language).any? }

    it "has none that nothing runs" do
      languages = Manual::PAGES.flat_map { |page| Manual.blocks(page).map(&:first) }.uniq
      expect(languages - %w[ruby rust rust,ignore c sh toml text]).to eq([])
      expect(pages_with("c")).to eq(["docs/c-extensions.md"])
      expect(pages_with("rust,ignore")).to eq(["docs/async-rust.md"])
    end

    it "makes a doctest of each in Rust" do
      included = Manual.read("src/lib.rs").scan(%r{include_str!\("\.\./(.*?\.md)"\)}).flatten
      expect(included).to include(*pages_with("rust"))
    end

    it "quotes the tokio example as it is" do
      source = Manual.read("examples/tokio_extension/ext/tokio_http/src/runtime.rs").gsub(/^    /, "")
      expect(source).to include(*Manual.snippets("docs/async-rust.md", "rust,ignore"))
    end

    it "builds and runs the C extension" do
      extconf, usage = Manual.snippets("docs/c-extensions.md", "ruby")
      source, *fragments = Manual.snippets("docs/c-extensions.md", "c")
      calls = "    holdfast_load();\n#{fragments.map { |fragment| "{\n#{fragment}}\n" }.join}"
      Dir.mktmpdir do |dir|
        File.write("#{dir}/ticker.c", source.sub!("    holdfast_load();\n") { calls })
        File.write("#{dir}/extconf.rb", extconf)
        ruby!("extconf.rb", chdir: dir)
        run!("make", chdir: dir)
        expect_to_run(usage, chdir: dir)
      end
    end
  end

  describe "the tutorial for extension authors" do
    include NativeThreads

    source, usage = %w[rust ruby].map { |language| Manual.snippets("docs/extensions.md", language).first }

    it "builds the container that it says" do
      expect(Manual.read("tests/probe/src/mailbox.rs")).to end_with(source)
      extension = File.extname(ProbeBuild.library)
      Dir.mktmpdir do |dir|
        FileUtils.install(ProbeBuild.library, "#{FileUtils.mkdir("#{dir}/mailbox").first}/mailbox#{extension}")
        # What `bundle gem` writes round it.
        File.write("#{dir}/mailbox.rb", "module Mailbox; VERSION = '0.1.0'; end; require 'mailbox/mailbox'")
        expect_to_run(usage, "-I#{dir}", "-rmailbox")
      end
    end
  end

  describe "references" do
    def exist?(path) = File.exist?(File.join(Manual::ROOT, path))

    # Each link within the project, as its page, the file that it leads to and the heading there.
    let(:links) do
      Manual::PAGES.flat_map do |page|
        Manual.prose(page).scan(/\]\((?!https:)([^)#]*)(?:#([^)]*))?\)/).map do |path, anchor|
          [page, path.empty? ? page : File.expand_path(path, "/#{File.dirname(page)}").delete_prefix("/"), anchor]
        end
      end
    end

    it "links only to files and headings that exist" do
      broken = links.reject { |_, file, anchor| exist?(file) && (!anchor || Manual.anchors(file).include?(anchor)) }
      expect(broken).to eq([])
    end

    it "links to every page of docs/" do
      linked = links.filter_map { |page, file| file unless file == page }
      expect(Manual::PAGES.grep(/\Adocs/) - linked).to eq([])
    end

    it "names only paths that exist" do
      path = %r{`((?:src|spec|tests|sig|bench|bin|docs|examples|include|\.ci|(?:ext|lib)/holdfast)[\w./-]*/[\w.-]+)`}
      named = Manual::PAGES.grep_v(/\Aexamples/).flat_map { |page| Manual.prose(page).scan(path) }.flatten
      # `bundle gem` makes that one.
      expect(named.uniq.reject { |name| exist?(name) }).to eq(["bin/console"])
    end

    it "has every page that the source names" do
      sources = Dir.glob(%w[{src,derive/src,ext,lib,include,tests,bench,rakelib}/**/*.{rs,rb,rake,h} {bin,.ci}/*],
                         base: Manual::ROOT)
      named = sources.flat_map { |source| Manual.read(source).scan(%r{\bdocs/[\w/-]+\.md}) }.uniq
      expect(named).to include("docs/pointer.md").and all(satisfy { |page| exist?(page) })
    end
  end
end
