# frozen_string_literal: true

module Soak
  # The VM's own faults, which the soak steers round. Each shows on Ruby 3.4.5 with no extension loaded.
  module VM
    # 3.3 has the same thread scheduler.
    FAULTY = RUBY_VERSION.start_with?("3.3.", "3.4.")

    module_function

    # Several threads that sleep and allocate outside the main Ractor deadlock with the GC: one joins its
    # barrier holding a lock that the timer thread needs, and another waits for the timer thread.
    def threads_in_ractors? = !FAULTY

    # Before Ruby 4.0 all Ractors take fibers' stacks from one pool with no lock, so one can wipe a stack that
    # another has just taken. Any Ractor's GC gives back an abandoned fiber's.
    def fibers_anywhere? = RUBY_VERSION >= "4.0"
    def abandons_fibers? = fibers_anywhere? || Ractor.count == 1

    # Disturbances that the VM doesn't survive while other Ractors run. A child that is forked as one starts
    # a GC waits for that GC for ever, and a compaction can move a class in which one is looking up a method.
    def fatal_beside_ractors = FAULTY ? %i[forking compaction] : []

    # Beside busy threads, the odd child hangs inside `fork`, on a lock of the VM's that one of them held.
    def fork_returns? = !FAULTY
  end
end
