# frozen_string_literal: true

require_relative "holdfast/version"
require_relative "holdfast/extension"
require_relative "holdfast/queue"

# Mutable containers that Ractors, threads and fibers can share.
module Holdfast
end
