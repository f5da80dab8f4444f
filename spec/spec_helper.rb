# frozen_string_literal: true

require "holdfast"
require "timeout"

Warning[:experimental] = false
Dir.glob("support/**/*.rb", base: __dir__).each { |file| require_relative file }

RSpec.configure do |config|
  config.disable_monkey_patching!
  config.order = :random
  config.fail_if_no_examples = true
  config.include Waiting
  config.include ChildProcess
  config.include Ractors
  config.include Heap
  config.include Copies
  config.extend ChildProcess::Examples

  # These run only when asked for, as in `rspec --tag install`: the first compiles twice, the second
  # needs rbs, and the third needs the example gems to be built.
  config.filter_run_excluding :install, :signatures, :example_gems

  # A lost wake-up fails its example and lets the others run.
  config.around do |example|
    Timeout.timeout(example.metadata.fetch(:deadline, ChildProcess::DEADLINE) + 10) { example.run }
  ensure
    stop_threads
  end
end
