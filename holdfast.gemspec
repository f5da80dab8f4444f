# frozen_string_literal: true

require_relative "lib/holdfast/version"

Gem::Specification.new do |spec|
  spec.name = "holdfast"
  spec.version = Holdfast::VERSION
  spec.authors = ["The Holdfast maintainers"]
  spec.summary = "Mutable containers that Ractors, threads and fibers can share"
  spec.description = "Queues that carry Ruby objects between Ractors, written in Rust. " \
                     "Installing compiles them, which takes cargo and libclang."
  spec.license = "MIT"
  spec.required_ruby_version = ">= 3.1"
  spec.requirements = ["Rust (cargo)", "libclang"]
  spec.metadata["rubygems_mfa_required"] = "true"

  # Cargo reads every member's manifest, and wants the source of every target that one declares,
  # so all of the workspace's Rust ships: its tests and benchmarks too.
  patterns = %w[
    Cargo.{toml,lock} *.{rs,md} LICENSE docs/**/*.md lib/**/*.rb sig/**/*.rbs
    {src,derive,ext,include,examples,tests,bench,benches}/**/{Cargo.toml,*.rs,*.h,*.md}
    ext/holdfast/*.rb
  ]
  spec.files = Dir.glob(patterns, base: __dir__).grep_v(%r{(\A|/)target/}).uniq.sort
  spec.extensions = ["ext/holdfast/extconf.rb"]
end
