# frozen_string_literal: true

require_relative "../ledger"

module Soak
  # Descriptors move through a queue, each with a number waiting in its pipe.
  class Pipes < Job
    def initialize
      super
      @ledger = Ledger.new
      @queue = Holdfast::SizedQueue.new(4)
    end

    def roles = %i[give take]

    def starves? = true

    def give(random)
      @ledger.send_numbers do |number|
        reader = masked { pipe_with(number) }
        @queue.push(reader, move: true, timeout: brief_or_none(random)) ? 1 : 0
      ensure
        masked { reader&.close }
      end
    end

    def take(random) = @queue.pop(timeout: brief_or_none(random))&.then { |reader| receive(reader) }

    def audit
      receive(@queue.pop) until @queue.empty?
      @ledger.audit
    end

    private

    def pipe_with(number)
      reader, writer = IO.pipe
      writer.write_nonblock(number.to_s)
      writer.close
      reader
    end

    def receive(reader)
      masked do
        @ledger.receive(Integer(reader.read_nonblock(32)))
        reader.close
      end
    end
  end
end
