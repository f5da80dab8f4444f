# frozen_string_literal: true

module Holdfast
  # The masks that an executor gives to Thread.handle_interrupt, which copies any that doesn't compare by identity.
  class Executor
    UNINTERRUPTED = { Object => :never }.compare_by_identity.freeze
    # An interrupt can land only in a wait, where a worker holds no job.
    BETWEEN_JOBS = { Object => :on_blocking }.compare_by_identity.freeze
    INTERRUPTIBLE = { Object => :immediate }.compare_by_identity.freeze
    private_constant :UNINTERRUPTED, :BETWEEN_JOBS, :INTERRUPTIBLE
  end
end
