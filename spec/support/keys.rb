# frozen_string_literal: true

# Keys with a `hash` and an `eql?` of their own.
module Keys
  # All have one hash.
  Colliding = Struct.new(:id) do
    def hash = 7
  end

  # Calls the thread's :on_hash and :on_eql, once each.
  Meddling = Struct.new(:id) do
    def hash = meddle(:on_hash) && 7

    def eql?(other) = meddle(:on_eql) && super

    def meddle(hook)
      action = Thread.current[hook]
      Thread.current[hook] = nil
      action&.call
      true
    end
  end
end
