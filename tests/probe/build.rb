# frozen_string_literal: true

require "fileutils"
require "rbconfig"
require "shellwords"
require_relative "../../ext/holdfast/toolchain"

# Builds the probe for the running Ruby, beside what `rake compile` has built.
module ProbeBuild
  ROOT = File.expand_path("../..", __dir__)

  class << self
    # The extension's path, for `require`.
    def library
      @library ||= "#{ROOT}/tmp/probe/#{RUBY_VERSION}/probe.#{RbConfig::CONFIG.fetch("DLEXT")}".tap do |path|
        FileUtils.mkdir_p(File.dirname(path))
        # Renamed into place: writing over a library crashes the processes that have it loaded.
        FileUtils.cp(artifact("holdfast_probe"), "#{path}.#{Process.pid}")
        File.rename("#{path}.#{Process.pid}", path)
      end
    end

    # The path of c_probe.c's extension, which has nothing of Holdfast's but its header.
    def c_library = @c_library ||= compile_c("#{File.dirname(library)}/c_probe", "#{__dir__}/c_probe.c")

    # Compiles a C extension, and returns its path. A directory in +arguments+ is searched before ours.
    def compile_c(stem, *arguments)
      "#{stem}.#{RbConfig::CONFIG.fetch("DLEXT")}".tap do |path|
        link, *headers = RbConfig::CONFIG.fetch_values("LDSHARED", "rubyhdrdir", "rubyarchhdrdir")
        link = [*link.shellsplit, *("-Wl,-undefined,dynamic_lookup" if RUBY_PLATFORM.include?("darwin"))]
        system(*link, "-fPIC", "-Wall", "-Werror", *headers.flat_map { |dir| ["-isystem", dir] }, *arguments,
               "-I#{ROOT}/include", "-o", "#{path}.#{Process.pid}", exception: true)
        File.rename("#{path}.#{Process.pid}", path)
      end
    end

    # The compiled form of a crate that the probe is made of.
    def artifact(crate) = artifacts.fetch(crate)

    private

    def artifacts
      target = ENV.fetch("HOLDFAST_TARGET_DIR", "#{ROOT}/target/ruby-#{RUBY_VERSION}")
      @artifacts ||= Holdfast::Toolchain.build("--quiet", "-p", "holdfast-probe", "--target-dir", target, chdir: ROOT)
    end
  end
end
