# frozen_string_literal: true

# The gem server is whichever one RubyGems is set to use.
source Gem.sources.first.uri.to_s

gemspec

gem "activemodel", ">= 6.1"
gem "rake", "~> 13.0"
gem "rake-compiler", "~> 1.2"
gem "rspec", "~> 3.12"

group :lint, optional: true do
  gem "rbs"
  gem "rubocop", "~> 1.39.0"
end
