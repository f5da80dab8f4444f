# frozen_string_literal: true

require_relative "kept_block"

module Holdfast
  # Lends connections, or other objects that can't be shared, to one Fiber at a time. It has the
  # methods of +ConnectionPool+. The pool is shareable, but each Ractor builds and keeps objects of
  # its own, and every method works on those of the calling Ractor.
  #
  #   module Database
  #     POOL = Holdfast::Pool.new(per_ractor: 4) { PG.connect(dbname: "app") }
  #   end
  #   Database::POOL.with { |connection| connection.exec("SELECT 1") }
  class Pool
    include Inspection

    # The block is made shareable, so what it captures must be shareable already. So must its +self+
    # before Ruby 4.0; from then on any other +self+ becomes nil, and the block can't use its
    # instance variables.
    #
    # @param arguments [Array] what the block is called with; each call gets copies of its own
    # @param per_ractor [Integer] the most objects that one Ractor has
    # @param timeout [Numeric, nil] seconds that a checkout waits, or nil for no limit
    # @param auto_reload_after_fork [Boolean] false to have a forked child go on using its parent's objects
    # @yieldreturn [Object] a new object, when a Ractor first needs it
    def initialize(*arguments, per_ractor: 5, timeout: 5, auto_reload_after_fork: true, &factory)
      factory &&= KeptBlock::POOL.share(factory)
      factory &&= Pool.__send__(:bind, factory, Queue.new << arguments) unless arguments.empty?
      initialize_pool(per_ractor, timeout, &factory)
      keep_after_fork unless auto_reload_after_fork
    end

    # In every pool that reloads after a fork: checks this fiber's object in, undoes #shutdown, and closes and
    # removes this Ractor's idle objects. A child doesn't need it, and has none of its parent's to close.
    #
    # @return [nil]
    def self.after_fork = reload_all { |object| object.close if object.respond_to?(:close) }

    # A block that calls +factory+ with a copy of the one item in +arguments+. Here its self is shareable.
    def self.bind(factory, arguments) = proc { KeptBlock.to_call(factory).call(*arguments.peek) }
    private_class_method :bind

    # @!method with(timeout: the pool's)
    #   Checks an object out, yields it, and checks it in however the block ends. Also named +then+.
    #   @param timeout [Numeric, nil] seconds, or nil for no limit
    #   @return [Object] the block's result
    #   @raise [TimeoutError] if the time ran out
    #   @raise [ShutdownError] after #shutdown

    # @!method checkout(timeout: the pool's)
    #   Lends an object to this fiber, or the same again if it has one. Each call needs a #checkin.
    #   It waits and raises as #with does.
    #   @return [Object]

    # @!method checkin(force: false)
    #   Undoes one #checkout, or with +force+ all that there are.
    #   @return [nil]
    #   @raise [Error] if this fiber has no object, unless +force+

    # @!method discard_current_connection
    #   Has this fiber's object leave the pool at its checkin, when it is yielded to the block, if any.
    #   @return [nil]
    #   @raise [Error] if this fiber has no object

    # @!method shutdown
    #   Lends nothing more, and yields each object for closing: now if it is idle, else at its checkin.
    #   @return [nil]

    # @!method reload
    #   Removes the idle objects and yields each for closing. It also undoes #shutdown.
    #   @return [nil]

    # @!method size
    #   @return [Integer] +per_ractor+

    # @!method available
    #   @return [Integer] how many more fibers could have an object without waiting

    # @!method idle
    #   @return [Integer] how many objects are built and not in use

    # @!method num_waiting
    #   @return [Integer] how many callers wait for an object

    # Removes the objects that have been idle for long, and yields each for closing.
    #
    # @param idle_seconds [Numeric]
    # @return [nil]
    # @raise [ShutdownError] after #shutdown
    def reap(idle_seconds: 60, &closer) = reap_idle(idle_seconds, &closer)

    # @return [Hash] +:per_ractor+, and how many are +:available+, +:idle+ and +:waiting+ in this Ractor
    def stats = { per_ractor: size, available:, idle:, waiting: num_waiting }
  end
end
