# frozen_string_literal: true

require "tmpdir"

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
    here(RbConfig.ruby, "-rrubygems/gem_runner", "-e", "Gem::GemRunner.new.run(ARGV)", "--", *arguments, **options)
  end

  def bundle(*arguments) = here(RbConfig.ruby, "-e", "load Gem.bin_path('bundler', 'bundle')", "--", *arguments)

  def expect_main_job(*options)
    FileUtils.cp("#{root}/examples/worker_pool.rb", dir)
    expect(here(RbConfig.ruby, *options, "worker_pool.rb")).to include("100 jobs add up to 5050")
    expect(here(RbConfig.ruby, *options, "-e", "require 'holdfast'; puts $LOADED_FEATURES.grep(/holdfast/)").lines)
      .to all(start_with(dir))
    expect(Dir.glob("**/target", base: dir)).to eq([])
  end

  it "works with gem install --local" do
    gem("build", "holdfast.gemspec", "--output", "#{dir}/holdfast.gem", chdir: root)
    gem("install", "--local", "--no-document", "holdfast.gem")
    expect_main_job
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
