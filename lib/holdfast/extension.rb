# frozen_string_literal: true

# Loads the compiled library. Each Ruby has its own, in a directory named for its version.

require "rbconfig"

series = RUBY_VERSION[/\A\d+\.\d+/]
library = "holdfast.#{RbConfig::CONFIG.fetch("DLEXT")}"
beside = File.expand_path("#{series}/#{library}", File.dirname(__FILE__))
# RubyGems may keep an installed gem's library in another directory of the load path.
feature = File.exist?(beside) ? beside : "holdfast/#{series}/#{library}"

begin
  require feature
rescue LoadError => e
  advice = "run `gem pristine holdfast`, or `rake compile` in a checkout"
  # A precompiled gem has nothing to compile.
  advice = "run `gem install holdfast --platform ruby`" unless File.directory?(File.expand_path("../../ext", __dir__))
  if e.message.match?(/undefined symbol|symbol not found/i)
    raise LoadError, "#{e.message}: the library seems to be compiled for another Ruby than #{series}; #{advice}"
  end
  raise if feature == beside || e.path != feature

  others = Dir.glob("*/#{library}", base: File.dirname(beside, 2)).map { |path| File.dirname(path) }
  problem = others.empty? ? "is not compiled" : "is compiled for Ruby #{others.join(" and ")}, but not"
  raise LoadError, "Holdfast #{problem} for this Ruby (#{series}); #{advice}"
end
