# frozen_string_literal: true

desc "Compile, then print the benchmarks"
task bench: :compile do
  ruby "-Ilib", "bench/run.rb"
end
