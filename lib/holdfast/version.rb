# frozen_string_literal: true

module Holdfast
  # The gem's version, which is also the crate's.
  VERSION = "0.1.0"
end
