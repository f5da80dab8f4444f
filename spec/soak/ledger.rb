# frozen_string_literal: true

module Soak
  # The numbers that have been sent and not yet received, in any Ractor.
  class Ledger
    def initialize
      @issued = Holdfast::Counter.new
      @open = Holdfast::Map.new
    end

    # Yields new numbers. The block returns how many of them it sent; if it is interrupted, none.
    def send_numbers(count = 1)
      last = @issued.increment(count)
      numbers = ((last - count + 1)..last).to_a
      numbers.each { |number| Soak.fail!("#{number} was issued twice") if @open.put_if_absent(number, true) }
      sent = yield(*numbers)
    ensure
      numbers.drop(sent || 0).each { |number| @open.delete(number) or Soak.fail!("#{number} was refused, yet arrived") }
    end

    def receive(number) = @open.delete(number) || Soak.fail!("#{number} arrived twice, or was never sent")

    def audit = @open.empty? || Soak.fail!("#{@open.size} items were lost, such as #{@open.keys.min(5)}")

    def inspect = "#<ledger issued=#{@issued.value} open=#{@open.size}>"
  end
end
