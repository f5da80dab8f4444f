# frozen_string_literal: true

# Writes a Makefile that has cargo build the extension. The rb_sys gem's create_rust_makefile does the same.

require "rbconfig"
require "shellwords"

quote = ->(word) { Shellwords.escape(word).gsub("$", "$$") }
library = "tokio_http.#{RbConfig::CONFIG.fetch("DLEXT")}"
# It is one directory deeper if the user's cargo settings name a target.
built = "release/libtokio_http.#{RUBY_PLATFORM.include?("darwin") ? "dylib" : "so"}"

File.write("Makefile", <<~MAKE)
  sitearchdir = #{RbConfig::CONFIG.fetch("sitearchdir")}
  target_prefix = /tokio_http
  destination = $(DESTDIR)$(sitearchdir)$(target_prefix)
  target_dir = #{quote[ENV.fetch("CARGO_TARGET_DIR") { File.expand_path("target") }]}
  CARGO ?= cargo
  # For a Ruby whose compiler had <stdckdint.h>, which libclang lacks before version 18.
  export BINDGEN_EXTRA_CLANG_ARGS += -DRBIMPL_STDCKDINT_H

  .PHONY: all install clean

  all:
  \tRUBY=#{quote[RbConfig.ruby]} $(CARGO) build --release --target-dir $(target_dir) \\
  \t  --manifest-path #{quote[File.join(__dir__, "Cargo.toml")]}
  \tcp "$$(ls -t $(target_dir)/#{built} $(target_dir)/*/#{built} 2>/dev/null | head -1)" #{library}

  install:
  \tmkdir -p "$(destination)"
  \trm -f "$(destination)/#{library}"
  \tcp #{library} "$(destination)"

  clean:
  \trm -f #{library}
MAKE
