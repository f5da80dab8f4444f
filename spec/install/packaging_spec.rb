# frozen_string_literal: true

require "json"
require "tmpdir"

RSpec.describe "packaging" do
  let(:root) { ChildProcess::ROOT }
  let(:series) { RUBY_VERSION[/\A\d+\.\d+/] }
  let(:library) { "holdfast.#{RbConfig::CONFIG["DLEXT"]}" }
  let!(:dir) { Dir.mktmpdir("holdfast") }

  after { FileUtils.remove_entry(dir) }

  def place(path, content)
    FileUtils.mkdir_p(File.dirname("#{dir}/#{path}"))
    File.binwrite("#{dir}/#{path}", content)
  end

  describe "the gemspec" do
    let(:gemspec) { Gem::Specification.load("#{root}/holdfast.gemspec") }
    let(:packages) { JSON.parse(run!("cargo", "metadata", "--quiet", "--no-deps", "--format-version=1"))["packages"] }

    it "has no runtime dependency, and the crate's version" do
      expect(gemspec.runtime_dependencies).to be_empty
      expect(packages.find { |package| package["name"] == "holdfast" }["version"]).to eq(Holdfast::VERSION)
    end

    it "has all that cargo needs to read the workspace" do
      gemspec.files.each { |file| place(file, File.binread("#{root}/#{file}")) }
      copies = JSON.parse(run!("cargo", "metadata", "--quiet", "--no-deps", "--format-version=1", chdir: dir))
      expect(copies["packages"].map { _1["name"] }).to eq(packages.map { _1["name"] })
      expect(gemspec.files).to include("Cargo.lock", "include/holdfast.h")
    end

    it "has no build output, tests, benchmarks or manual" do
      others = packages.reject { _1["name"].match?(/\Aholdfast(-derive|-ext)?\z/) }.flat_map do |package|
        [package["manifest_path"], package.dig("targets", 0, "src_path")].map { _1.delete_prefix("#{root}/") }
      end
      unwanted = %r{\.(so|bundle|o)\z|\b(target|tmp|tests|spec|bench|examples|docs)\b[/.]}
      expect((gemspec.files - others).grep(unwanted)).to eq([])
    end
  end

  describe "extconf.rb" do
    def extconf(env) = run(RbConfig.ruby, "#{root}/ext/holdfast/extconf.rb", chdir: dir, env:)

    it "says what to install when there is no cargo" do
      expect(extconf("PATH" => dir, "CARGO_HOME" => dir, "CARGO" => nil))
        .to have_attributes(success?: false, output: /cargo was not found.*Install Rust/m)
    end

    it "says what to install when there is no libclang", if: RUBY_PLATFORM.include?("linux") do
      expect(extconf("LIBCLANG_PATH" => dir)).to have_attributes(success?: false, output: /Install libclang-dev/)
    end

    it "fails when cargo does, and leaves no build tree" do
      File.write("#{dir}/a cargo", "#!/bin/sh\nmkdir target\necho broken >&2\nexit 1\n", perm: 0o755)
      extconf("CARGO" => "#{dir}/a cargo", "HOLDFAST_TARGET_DIR" => nil)
      expect(run("make", chdir: dir)).to have_attributes(success?: false, output: /broken/)
      expect(Dir.children(dir)).to contain_exactly("Makefile", "a cargo")
    end

    it "installs the library from wherever cargo put it, built so that a panic unwinds" do
      File.write("#{dir}/cargo", <<~'SH', perm: 0o755)
        #!/bin/sh
        echo "$RUSTFLAGS, $CARGO_PROFILE_RELEASE_PANIC" > 'an "odd" $place'
        printf %s '{"reason":"compiler-artifact","target":{"name":"holdfast_ext"},"filenames":["an \"odd\" $place"]}'
      SH
      env = { "CARGO" => "#{dir}/cargo", "RUSTFLAGS" => "-g -C panic=abort", "CARGO_PROFILE_RELEASE_PANIC" => "abort" }
      extconf(env)
      run!("make", "install", "sitearchdir=#{dir}/a site", chdir: dir, env:)
      expect(File.read("#{dir}/a site/holdfast/#{series}/#{library}")).to eq("-g -C panic=unwind, unwind\n")
    end
  end

  describe "require" do
    before do
      Dir.glob("**/*.rb", base: "#{root}/lib") { |file| place("lib/#{file}", File.read("#{root}/lib/#{file}")) }
      place("ext/holdfast/extconf.rb", "")
    end

    def load_error
      script = "begin; require 'holdfast'; rescue LoadError => e; print e.message; end"
      run!(RbConfig.ruby, "--disable-gems", "-I#{dir}/lib", "-e", script)
    end

    it "prints no warning" do
      expect(ruby!("-w", "-rholdfast", "-e", "print Holdfast::Queue.new([1]).pop")).to eq("1")
    end

    it "says so when nothing is compiled" do
      expect(load_error).to match(/not compiled for this Ruby.*rake compile/)
    end

    it "says so when the library is for another Ruby" do
      place("lib/holdfast/2.7/#{library}", "")
      expect(load_error).to include("compiled for Ruby 2.7, but not for this Ruby (#{series})")
    end

    it "points to the source gem when a precompiled one lacks this Ruby" do
      FileUtils.remove_entry("#{dir}/ext")
      place("lib/holdfast/2.7/#{library}", "")
      expect(load_error).to match(/compiled for Ruby 2.7, but not .*gem install holdfast --platform ruby/)
    end

    it "hides no error of the library itself" do
      place("lib/holdfast/#{series}/#{library}", "damaged")
      expect(load_error).to include("#{series}/#{library}").and(satisfy { |text| !text.include?("not compiled") })
    end

    # There is an example for each other Ruby that this checkout has been compiled for.
    Dir.glob("#{ChildProcess::ROOT}/lib/holdfast/[0-9]*/holdfast.{so,bundle}").each do |path|
      other = File.basename(File.dirname(path))
      next if RUBY_VERSION.start_with?("#{other}.")

      it "says so when Ruby #{other}'s library has been put in this one's place" do
        place("lib/holdfast/#{series}/#{library}", File.binread(path))
        expect(load_error).to match(/compiled for (Ruby #{other}|another Ruby)|incompatible/)
      end
    end
  end
end
