# frozen_string_literal: true

require "fileutils"
require "tmpdir"

# Builds C extensions against holdfast.h, as their authors would.
module CExtensions
  # Returns the library's path. Any warning fails the build.
  def build_extension(dir, name, sources, include_dir: Holdfast.include_dir)
    FileUtils.mkdir_p(build = "#{dir}/#{name}")
    sources.each { |file, source| File.write("#{build}/#{file}", source) }
    extconf = '$INCFLAGS << " -I#{ARGV[1].shellescape}"; $CFLAGS << " -Wall -Werror"; create_makefile(ARGV[0])' # rubocop:disable Lint/InterpolationCheck
    run!(RbConfig.ruby, "--disable-gems", "-rmkmf", "-e", extconf, name, include_dir, chdir: build)
    run!("make", chdir: build)
    "#{build}/#{name}.#{RbConfig::CONFIG.fetch("DLEXT")}"
  end
end
