# frozen_string_literal: true

module Soak
  # The VM's own faults, which the soak steers round. Each shows with no extension loaded.
  module VM
    module_function

    def version = RUBY_VERSION.split(".").first(2).join(".")

    # On 3.4, several threads that sleep and allocate outside the main Ractor deadlock with the GC: one
    # joins its barrier holding a lock that the timer thread needs, and another waits for the timer thread.
    def threads_in_ractors? = !%w[3.3 3.4].include?(version)
  end
end
