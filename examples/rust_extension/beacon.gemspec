# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "beacon"
  spec.version = "0.1.0"
  spec.authors = ["The Holdfast maintainers"]
  spec.summary = "Feeds Ractors from native threads, and has an event emitter that doesn't leak"
  spec.license = "MIT"
  spec.required_ruby_version = ">= 3.1"
  spec.requirements = ["Rust (cargo)", "libclang"]
  spec.metadata["rubygems_mfa_required"] = "true"

  spec.files = Dir.glob(%w[README.md ext/beacon/*.{rb,rs,toml} ext/beacon/src/*.rs lib/*.rb sig/*.rbs], base: __dir__)
  spec.extensions = ["ext/beacon/extconf.rb"]
  spec.add_dependency "holdfast", "~> 0.1"
end
