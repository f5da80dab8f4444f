# frozen_string_literal: true

require "set"

# Classes for items to be made of.
module Samples
  Point = Struct.new(:x, :y)
  Pair = Data.define(:left, :right) if RUBY_VERSION >= "3.2"

  Plain = Class.new
  Text = Class.new(String)
  List = Class.new(Array)
  Table = Class.new(Hash)
  Bag = Class.new(Set)
  Span = Class.new(Range)

  module Tagged
    def tag = :tagged
  end

  # Runs a Method of the example's choosing while it is packed or rebuilt.
  class Hooked
    attr_reader :payload

    # The hooks are [receiver, method name, *arguments].
    def initialize(payload = nil, on_dump: nil, on_load: nil)
      @payload = payload
      @on_dump = on_dump
      @on_load = on_load
    end

    def marshal_dump
      @on_dump&.then { |receiver, *call| receiver.public_send(*call) }
      [@payload, @on_load]
    end

    def marshal_load((payload, on_load))
      on_load&.then { |receiver, *call| receiver.public_send(*call) }
      @payload = payload
    end
  end

  def self.unloadable = Hooked.new(on_load: [Kernel, :raise, IOError, "can't load"])
end
