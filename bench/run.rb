# frozen_string_literal: true

# Prints every benchmark beside its peer.
# ONLY=pattern picks rows, ROUNDS=n sets the repeats, and JIT=0 turns YJIT off.

$LOAD_PATH.unshift(File.expand_path("../lib", __dir__))
require "holdfast"
require_relative "harness"

# Production runs with it. Before Ruby 3.3 it takes RUBYOPT=--yjit.
RubyVM::YJIT.enable if defined?(RubyVM::YJIT.enable) && ENV["JIT"] != "0"

Dir[File.join(__dir__, "rows/*.rb")].each { |file| require file }
Bench.run(only: Regexp.new(ENV.fetch("ONLY", "")), rounds: Integer(ENV.fetch("ROUNDS", 5)))
