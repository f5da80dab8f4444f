# frozen_string_literal: true

require "tmpdir"
require_relative "../../rakelib/native_gem"

RSpec.describe "installing outside the checkout", :install, deadline: 1200 do
  let(:root) { ChildProcess::ROOT }
  let!(:dir) { File.realpath(Dir.mktmpdir("holdfast")) }

  # No gem but Ruby's default ones is in reach. Cargo 1.91 and later keep the compiled dependencies
  # in the build directory from one run to the next.
  let(:env) do
    { "GEM_HOME" => "#{dir}/gems", "GEM_PATH" => "#{dir}/gems", "HOLDFAST_TARGET_DIR" => nil, "RUBYLIB" => nil,
      "CARGO_BUILD_BUILD_DIR" => "#{root}/target/install-#{RUBY_VERSION}" }
  end

  after { FileUtils.remove_entry(dir) }

  def here(*command, chdir: dir) = run!(*command, env:, chdir:, deadline: 1200)

  def gem(*arguments, **options)
    here(RbConfig.ruby, "-rrubygems/gem_runner", "-e", "Gem::GemRunner.new.run(ARGV)", "--",
         *arguments, "--norc", **options)
  end

  def bundle(*arguments) = here(RbConfig.ruby, "-e", "load Gem.bin_path('bundler', 'bundle')", "--", *arguments)

  def expect_main_job(*options)
    FileUtils.cp("#{root}/examples/worker_pool.rb", dir)
    expect(here(RbConfig.ruby, *options, "worker_pool.rb")).to include("100 jobs add up to 5050")
    features = here(RbConfig.ruby, *options, "-e", "require 'holdfast'; puts $LOADED_FEATURES").lines
    expect(features.grep(%r{lib/holdfast/|/holdfast\.\w+$})).to include(/holdfast\.rb$/).and all(start_with(dir))
    expect(Dir.glob("**/target", base: dir)).to eq([])
  end

  it "works with gem install --local, in a path with spaces and under the user's cargo settings" do
    env.update("GEM_HOME" => "#{dir}/my gems", "GEM_PATH" => "#{dir}/my gems", "RUSTFLAGS" => "-C panic=abort")
    FileUtils.mkdir("#{dir}/.cargo")
    File.write("#{dir}/.cargo/config.toml", <<~TOML)
      [build]
      target = "#{here("cargo", "-vV")[/^host: (.*)/, 1]}"
      target-dir = "#{dir}/elsewhere/target"
    TOML
    gem("build", "holdfast.gemspec", "--output", "#{dir}/holdfast.gem", chdir: root)
    gem("install", "--local", "--no-document", "holdfast.gem")
    expect_main_job
  end

  describe "the precompiled gem" do
    let(:without_tools) { { "PATH" => "#{dir}/nothing", "CARGO" => nil, "CARGO_HOME" => "#{dir}/nothing" } }
    let(:package) { "#{root}/pkg/holdfast-#{Holdfast::VERSION}-#{NativeGem.local_platform}.gem" }

    before do
      FileUtils.rm_f(package)
      run!(RbConfig.ruby, "bin/exec", "rake", "native", "gem", deadline: 1200)
    end

    def install = gem("install", "--local", "--no-document", package)

    it "installs and runs with no Rust and no compiler" do
      env.update(without_tools)
      install
      expect_main_job
    end

    it "names neither libruby nor this Ruby's directory" do
      install
      libraries = Dir.glob("#{dir}/gems/**/holdfast.{so,bundle}").map { |path| File.binread(path) }
      expect(libraries).not_to be_empty
      # As a whole string of the library's, since the C library may be in a directory below.
      ruby = /libruby|[\0:]#{Regexp.escape(RbConfig::CONFIG["libdir"])}[\0:]/n
      expect(libraries.filter_map { |library| library[ruby] }).to eq([])
    end

    it "has the header that a C gem installs against" do
      install
      gem("build", "sieve.gemspec", "--output", "#{dir}/sieve.gem", chdir: "#{root}/examples/c_extension")
      gem("install", "--local", "--no-document", "sieve.gem")
      script = "ins, outs = Array.new(2) { Holdfast::Queue.new }; sieve = Sieve.new(ins, outs).watch('b', 1)"
      expect(here(RbConfig.ruby, "-rsieve", "-e", script, "-e", "ins << 'a' << 'b'; print outs.pop, sieve.fired"))
        .to eq('b[[1, "b"]]')
    end
  end

  it "works with a Gemfile that has a git: URL" do
    git = ["git", "--git-dir=#{dir}/origin.git", "--work-tree=#{root}", "-c", "user.name=spec", "-c", "user.email=spec"]
    here("git", "init", "--bare", "origin.git")
    here(*git, "add", "--all", chdir: root)
    here(*git, "commit", "--no-gpg-sign", "--message", "The working tree", chdir: root)
    File.write("#{dir}/Gemfile", %(gem "holdfast", git: "file://#{dir}/origin.git"\n))
    bundle("install")
    expect_main_job("-rbundler/setup")
  end
end
