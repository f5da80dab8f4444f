# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "tokio_http"
  spec.version = "0.1.0"
  spec.authors = ["The Holdfast maintainers"]
  spec.summary = "An HTTP server on hyper and tokio whose requests Ractors answer, and a client"
  spec.license = "MIT"
  spec.required_ruby_version = ">= 3.1"
  spec.requirements = ["Rust (cargo)", "libclang"]
  spec.metadata["rubygems_mfa_required"] = "true"

  spec.files = Dir.glob(%w[README.md ext/tokio_http/*.{rb,rs,toml,lock} ext/tokio_http/src/*.rs lib/*.rb sig/*.rbs],
                        base: __dir__)
  spec.extensions = ["ext/tokio_http/extconf.rb"]
  spec.add_dependency "holdfast", "~> 0.1"
end
