# frozen_string_literal: true

# Writes a Makefile that has cargo build the extension. It uses neither mkmf nor the rb_sys gem, so
# the gem installs with no other gem at hand.

require "rbconfig"
require "shellwords"
require_relative "toolchain"

cargo = Holdfast::Toolchain.cargo or abort Holdfast::Toolchain::NO_CARGO
abort Holdfast::Toolchain::NO_LIBCLANG unless Holdfast::Toolchain.libclang?

quote = ->(word) { Shellwords.escape(word).gsub("$", "$$") }
environment = Holdfast::Toolchain.environment.map { |name, value| "#{name}=#{quote[value]}" }.join(" ")

# `rake compile` names a directory to keep between builds. An install builds once, from the locked
# versions, and removes the build tree whether or not that worked.
kept = ENV.fetch("HOLDFAST_TARGET_DIR", nil)

# A cross-build describes the other Ruby in the variables that rb-sys reads, and names cargo's target.
config = ->(key) { ENV.fetch("RBCONFIG_#{key}") { RbConfig::CONFIG.fetch(key) } }
library = "holdfast.#{config["DLEXT"]}"
built = [*ENV.fetch("CARGO_BUILD_TARGET", nil), "release", "libholdfast_ext.#{config["SOEXT"]}"].join("/")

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
  \t#{environment} #{quote[cargo]} build --release --lib #{"--locked" unless kept} \\
  \t  --manifest-path #{quote[File.join(__dir__, "Cargo.toml")]} --target-dir $(target_dir) && \\
  \tcp $(target_dir)/#{built} #{library}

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
