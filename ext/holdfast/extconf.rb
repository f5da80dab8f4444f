# frozen_string_literal: true

# Writes a Makefile that has cargo build the extension. It uses neither mkmf nor the rb_sys gem, so
# the gem installs with no other gem at hand.

require "rbconfig"
require "shellwords"
require_relative "toolchain"

cargo = Holdfast::Toolchain.cargo or abort Holdfast::Toolchain::NO_CARGO
abort Holdfast::Toolchain::NO_LIBCLANG unless Holdfast::Toolchain.libclang?

quote = ->(word) { Shellwords.escape(word).gsub("$", "$$") }
build = [RbConfig.ruby, "-r", File.join(__dir__, "toolchain.rb"), "-e", "Holdfast::Toolchain.build_extension(*ARGV)"]

# `rake compile` names a directory to keep between builds. An install builds once, from the locked
# versions, and removes the build tree whether or not that worked.
kept = ENV.fetch("HOLDFAST_TARGET_DIR", nil)

# A cross-build describes the other Ruby in the variables that rb-sys reads.
config = ->(key) { ENV.fetch("RBCONFIG_#{key}") { RbConfig::CONFIG.fetch(key) } }
library = "holdfast.#{config["DLEXT"]}"

# RubyGems and rake-compiler choose the destination through sitearchdir and target_prefix.
File.write("Makefile", <<~MAKE)
  sitearchdir = #{RbConfig::CONFIG.fetch("sitearchdir")}
  target_prefix = /holdfast/#{config["MAJOR"]}.#{config["MINOR"]}
  destination = $(DESTDIR)$(sitearchdir)$(target_prefix)
  target_dir = #{quote[kept || File.expand_path("target")]}

  .PHONY: all install clean

  .SILENT:

  all:
  \t#{"trap 'rm -rf target' EXIT; " unless kept}\\
  \tCARGO=#{quote[cargo]} #{build.map(&quote).join(" ")} -- \\
  \t  #{library} --target-dir $(target_dir) #{"--locked" unless kept}

  #{library}:
  \t$(MAKE) all

  # Renamed into place: writing over a library crashes the processes that have it loaded.
  install: #{library}
  \tmkdir -p "$(destination)"
  \tcp #{library} "$(destination)/#{library}.new"
  \tmv -f "$(destination)/#{library}.new" "$(destination)/#{library}"
  #{"\trm -f #{library}" unless kept}

  clean:
  \trm -f #{library}
MAKE
