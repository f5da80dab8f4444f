# frozen_string_literal: true

require "rspec/core/rake_task"

desc "Compile, then run the specs (SPEC=path picks some)"
RSpec::Core::RakeTask.new(spec: :compile) { |task| task.verbose = false }
