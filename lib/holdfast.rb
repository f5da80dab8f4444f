# frozen_string_literal: true

require_relative "holdfast/version"
require_relative "holdfast/extension"
require_relative "holdfast/errors"
require_relative "holdfast/inspection"
require_relative "holdfast/atom"
require_relative "holdfast/cache"
require_relative "holdfast/map"
require_relative "holdfast/queue"
require_relative "holdfast/priority_queue"
require_relative "holdfast/counter"
require_relative "holdfast/future"
require_relative "holdfast/latch"
require_relative "holdfast/lost_writes"
require_relative "holdfast/monitor"
require_relative "holdfast/pool"
require_relative "holdfast/semaphore"
require_relative "holdfast/warnings"
require_relative "holdfast/executor"

# Mutable containers that Ractors, threads and fibers can share.
module Holdfast
  # @return [String] the directory that holds +holdfast.h+, for a C extension's +extconf.rb+
  def self.include_dir = File.expand_path("../include", __dir__)
end
