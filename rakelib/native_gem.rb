# frozen_string_literal: true

require "fileutils"
require "rake/compiler_config"
require "rubygems/package"

# A precompiled gem: the source gem without its Rust, and with a library for each of some Rubies.
class NativeGem
  ROOT = File.expand_path("..", __dir__)
  PRINT_CONFIG = 'print RbConfig::CONFIG.flatten.join("\0")'
  # The other Rubies have their own gems, and none of this one's bundle.
  UNBUNDLED = { "RUBYOPT" => nil, "RUBYLIB" => nil, "BUNDLER_SETUP" => nil }.freeze

  # On macOS the name would otherwise hold this release's number, and fit no other.
  def self.local_platform = Gem::Platform.local.to_s.sub(/(?<=darwin).*/, "")

  # +base+ is the directory in which tmp/, target/ and pkg/ go.
  def initialize(platform, base: ROOT)
    @platform = platform
    @base = base
    @stage = "#{base}/tmp/native/#{platform}"
    @series = []
    FileUtils.rm_rf @stage
  end

  # Compiles a library for a Ruby that runs on this machine.
  def add(ruby)
    config = config_of(ruby, "-rrbconfig", "-e", PRINT_CONFIG)
    compile(ruby, config, "HOLDFAST_TARGET_DIR" => "#{@base}/target/ruby-#{config.fetch("RUBY_PROGRAM_VERSION")}")
  end

  # Cross-compiles a library for a Ruby that rake-compiler's +catalogue+ names.
  def add_cross(version, rust_target:, catalogue: File.expand_path("~/.rake-compiler/config.yml"))
    file = Rake::CompilerConfig.new(catalogue).find(version, @platform)
    raise "#{catalogue} has no Ruby #{version} for #{@platform}" unless file

    # An rbconfig.rb refuses to load into a Ruby of another version.
    script = "Object.send(:remove_const, :RUBY_VERSION); RUBY_VERSION = ARGV[0]; load ARGV[1]; #{PRINT_CONFIG}"
    config = config_of(RbConfig.ruby, "-e", script, version, file)
    # rb-sys and extconf.rb prefer these variables to the running Ruby's own settings.
    env = config.transform_keys { |key| "RBCONFIG_#{key}" }
    env.update("CARGO_BUILD_TARGET" => rust_target, "HOLDFAST_TARGET_DIR" => "#{@base}/target/cross-#{version}")
    compile(RbConfig.ruby, config, env)
  end

  # Writes the gem, and returns its path.
  def package
    spec = specification
    spec.files.each do |file|
      FileUtils.mkdir_p(File.dirname("#{@stage}/gem/#{file}"))
      FileUtils.cp("#{ROOT}/#{file}", "#{@stage}/gem/#{file}")
    end
    spec.files = Dir.glob("**/*.*", base: "#{@stage}/gem") | spec.files
    FileUtils.mkdir_p "#{@base}/pkg"
    Dir.chdir("#{@stage}/gem") { Gem::Package.build(spec, false, false, "#{@base}/pkg/#{spec.file_name}") }
  end

  private

  def config_of(ruby, *arguments)
    output = IO.popen(UNBUNDLED, [ruby, "--disable-gems", *arguments], &:read)
    raise "#{ruby} didn't give its RbConfig" unless Process.last_status.success?

    output.split("\0", -1).each_slice(2).to_h
  end

  def compile(ruby, config, env)
    series = config.values_at("MAJOR", "MINOR").map { |number| Integer(number) }
    raise "a gem has one library for Ruby #{series.join(".")}, and two are named" if @series.include?(series)

    build = "#{@stage}/#{series.join(".")}"
    FileUtils.mkdir_p build
    [[ruby, "--disable-gems", "#{ROOT}/ext/holdfast/extconf.rb"], ["make", "install", "sitearchdir=#{@stage}/gem/lib"]]
      .each { |command| system(UNBUNDLED.merge(env), *command, chdir: build, exception: true) }
    @series << series
  end

  def specification
    (oldest, (major, minor)) = @series.minmax
    Gem::Specification.load("#{ROOT}/holdfast.gemspec").dup.tap do |spec|
      spec.platform = @platform
      # A Ruby outside this range gets the source gem. A preview counts as its series.
      spec.required_ruby_version = [">= #{oldest.join(".")}.dev", "< #{major}.#{minor + 1}.dev"]
      spec.extensions = []
      spec.requirements = []
      spec.files = spec.files.grep_v(%r{\Aext/|\.rs\z|Cargo\.\w+\z})
    end
  end
end
