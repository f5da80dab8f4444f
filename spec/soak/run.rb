# frozen_string_literal: true

# Works every container at once and disturbs the work at random. `rake soak` runs this.
#
#   [SEED=number] [JOBS=relay,locks] ruby -Ilib spec/soak/run.rb MINUTES

require "holdfast"
require_relative "../../tests/probe/build"
require_relative "conductor"
require_relative "watchdog"
Dir.glob("jobs/*.rb", base: __dir__).each { |file| require_relative file }

Warning[:experimental] = false
$stdout.sync = true

minutes = Float(ARGV.fetch(0, 2))
seed = Integer(ENV.fetch("SEED") { Random.rand(1_000_000) })
known = Soak::Job.subclasses.to_h { |job| [job.label, job] }.sort.to_h
names = ENV["JOBS"]&.split(",") || known.keys
jobs = names.map { |name| known.fetch(name) { abort "there is no job #{name}; choose from #{known.keys.join(", ")}" } }
require ProbeBuild.library if jobs.intersect?([Soak::Native, Soak::Bridge])

puts "Soaking Ruby #{RUBY_VERSION} for #{minutes} minutes with SEED=#{seed}"
passed = Soak::Watchdog.watch do |pulse|
  Soak::Conductor.new(jobs.map(&:build), Random.new(seed), pulse).run(minutes * 60)
end
abort "The soak failed with SEED=#{seed}" unless passed
