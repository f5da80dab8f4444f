# frozen_string_literal: true

require_relative "lib/holdfast/version"

Gem::Specification.new do |spec|
  spec.name = "holdfast"
  spec.version = Holdfast::VERSION
  spec.authors = ["The Holdfast maintainers"]
  spec.summary = "Mutable containers that Ractors, threads and fibers can share"
  spec.description = "Queues, maps, counters and locks for Ractors, written in Rust. " \
                     "The source gem compiles them, which takes cargo and libclang."
  spec.license = "MIT"
  spec.required_ruby_version = ">= 3.1"
  spec.requirements = ["Rust (cargo)", "libclang"]
  spec.metadata["rubygems_mfa_required"] = "true"

  # Cargo builds no other member of the workspace, but wants each one's manifest and crate root.
  members = File.read(File.join(__dir__, "Cargo.toml"))[/^members = \[(.*?)\]/m, 1].scan(/"(.*?)"/).join(",")
  patterns = %W[
    README.md LICENSE lib/**/*.rb sig/holdfast.rbs sig/holdfast/**/*.rbs include/*.h
    Cargo.{toml,lock} build.rs {src,derive/src,ext/holdfast/src}/**/*.rs ext/holdfast/*.{rb,rs}
    {#{members}}/{Cargo.toml,src/lib.rs}
  ]
  unit_tests = %r{\Asrc/(.*/)?(tests|models)(/|\.rs\z)}
  spec.files = Dir.glob(patterns, base: __dir__).grep_v(unit_tests).uniq.sort
  spec.extensions = ["ext/holdfast/extconf.rb"]
end
