# frozen_string_literal: true

module Soak
  # Items of every kind that a container treats differently. Each can be rebuilt from its number.
  module Items
    Record = Struct.new(:number, :text)
    # Multiplying large Integers counts as waiting, so an interrupt would land there.
    WIDE = 2**70

    module_function

    def make(number)
      text = "#{number}/#{"x" * (number % 150)}"
      case number % 7
      when 0 then number
      when 1 then text
      when 2 then text.freeze
      when 3 then Ractor.make_shareable([number, text, { wide: WIDE + number }])
      when 4 then [number, { text:, part: text.dup.freeze }]
      when 5 then Record.new(number, text.freeze)
      else [number, text, text, number..(number * 1e300)]
      end
    end

    # Fails if the item is damaged.
    def number_of(item)
      number = item.respond_to?(:to_i) ? item.to_i : item[0]
      item == make(number) ? number : Soak.fail!("an item is damaged: #{item.inspect}")
    end
  end
end
