# frozen_string_literal: true

require "rbconfig"

module Holdfast
  # Finds the tools that the build needs, so that a missing one is named before cargo starts.
  module Toolchain
    NO_CARGO = <<~TEXT
      Holdfast is written in Rust, and cargo was not found.
      Install Rust (https://rustup.rs) and put cargo on the PATH, or set CARGO to its path.
    TEXT

    NO_LIBCLANG = <<~TEXT
      Holdfast needs libclang to read Ruby's headers, and it was not found.
      Install libclang-dev (Debian, Ubuntu) or clang-devel (Fedora), or set LIBCLANG_PATH to its directory.
    TEXT

    # Where bindgen looks on Linux.
    LIBCLANG_DIRS = %w[/usr/lib* /usr/local/lib* /usr/local/llvm*/lib* /usr/{,local/}lib*/{*,*/*}].freeze
    LIBCLANG_FILES = "libclang{,-[0-9]*}.so{,.*}"

    class << self
      # The path of cargo, or nil. rustup's directory is tried too, since sudo drops it from the PATH.
      def cargo
        name = ENV.fetch("CARGO", "cargo")
        rustup = File.join(ENV.fetch("CARGO_HOME") { File.join(ENV.fetch("HOME", "/"), ".cargo") }, "bin")
        paths = name.include?("/") ? [name] : [*dirs_in("PATH"), rustup].map { |dir| File.join(dir, name) }
        paths.map { |path| File.expand_path(path) }.find { |path| File.file?(path) && File.executable?(path) }
      end

      # Elsewhere than on Linux, libclang comes with the C compiler or bindgen reports it.
      def libclang?
        return true unless RUBY_PLATFORM.include?("linux")

        chosen = ENV.fetch("LIBCLANG_PATH", nil)
        return File.file?(chosen) || libclang_in?([chosen]) if chosen

        libclang_in?(dirs_in("LD_LIBRARY_PATH") + dirs_in("LIBRARY_PATH") + LIBCLANG_DIRS) || libclang_in?(llvm_dirs)
      end

      # The variables with which cargo builds for the running Ruby.
      #
      # A Ruby built by GCC 14 or later has headers that include <stdckdint.h>, which libclang lacks before
      # version 18. They can do without it, so the guard of the one that includes it is defined.
      def environment
        clang = [*ENV.fetch("BINDGEN_EXTRA_CLANG_ARGS", nil), "-DRBIMPL_STDCKDINT_H"]
        { "RUBY" => RbConfig.ruby, "BINDGEN_EXTRA_CLANG_ARGS" => clang.join(" ") }
      end

      private

      def dirs_in(variable) = ENV.fetch(variable, "").split(File::PATH_SEPARATOR)

      def libclang_in?(dirs) = dirs.any? { |dir| Dir.glob(File.join(dir, LIBCLANG_FILES)).any? }

      def llvm_dirs
        IO.popen([ENV.fetch("LLVM_CONFIG_PATH", "llvm-config"), "--libdir"], &:read).lines(chomp: true)
      rescue SystemCallError
        []
      end
    end
  end
end
