# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "sieve"
  spec.version = "0.1.0"
  spec.authors = ["The Holdfast maintainers"]
  spec.summary = "Watches a Holdfast queue for words, on a native thread"
  spec.license = "MIT"
  spec.required_ruby_version = ">= 3.1"
  spec.metadata["rubygems_mfa_required"] = "true"

  spec.files = Dir.glob(%w[README.md ext/**/*.{c,rb} lib/**/*.rb sig/**/*.rbs], base: __dir__)
  spec.extensions = ["ext/sieve/extconf.rb"]
  spec.add_dependency "holdfast", "~> 0.1"
end
