# frozen_string_literal: true

require "fileutils"
require "json"
require "rbconfig"

module Holdfast
  # Finds the tools that the build needs, so that a missing one is named before cargo starts, and runs cargo.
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

      # Builds in release mode for the running Ruby, and returns the path of each crate's compiled form.
      # Cargo is asked for the paths, since the user's settings can move them.
      def build(*arguments, **options)
        command = [cargo, "build", "--release", "--message-format", "json-render-diagnostics", *arguments]
        lines = IO.popen(environment, command, encoding: "UTF-8", **options, &:readlines)
        raise "cargo failed; its errors are above" unless Process.last_status.success?

        messages = lines.select { |line| line.start_with?("{") }.map { |line| JSON.parse(line) }
        messages.select { |message| message["reason"] == "compiler-artifact" }
                .to_h { |artifact| [artifact.dig("target", "name"), artifact.fetch("filenames").first] }
      end

      # Builds the gem's extension, and copies it to +library+.
      def build_extension(library, *arguments)
        built = build("--lib", "--manifest-path", File.join(__dir__, "Cargo.toml"), *arguments)
        FileUtils.cp(built.fetch("holdfast_ext"), library)
      end

      # The variables with which cargo builds for the running Ruby.
      #
      # A Ruby built by GCC 14 or later has headers that include <stdckdint.h>, which libclang lacks before
      # version 18. They can do without it, so the guard of the one that includes it is defined.
      def environment
        clang = [*ENV.fetch("BINDGEN_EXTRA_CLANG_ARGS", nil), "-DRBIMPL_STDCKDINT_H"]
        { "RUBY" => RbConfig.ruby, "BINDGEN_EXTRA_CLANG_ARGS" => clang.join(" "), **unwinding }
      end

      private

      # A panic has to become a Ruby exception, whatever the user has chosen for programs of their own.
      def unwinding
        flags = ENV.slice("RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS", "CARGO_BUILD_RUSTFLAGS")
        flags.transform_values { |text| text.gsub("panic=abort", "panic=unwind") }
             .merge("CARGO_PROFILE_RELEASE_PANIC" => "unwind")
      end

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
