# frozen_string_literal: true

# Makes the items of a stress run, and checks those that one consumer receives.
class Ledger
  Job = Struct.new(:producer, :number, :text)

  class << self
    # In turn: frozen, copied, copied with a frozen part, and a Struct.
    def item(producer, number)
      text = "#{producer}/#{number}/#{"x" * (number % 70)}"
      case number % 4
      when 0 then Ractor.make_shareable([producer, number, text])
      when 1 then [producer, number, { text: }]
      when 2 then [producer, number, text.freeze]
      else Job.new(producer, number, text.freeze)
      end
    end

    # `sent` has each producer's count; `received` has each consumer's #numbers.
    def verify(sent, received)
      sent.each_with_index do |count, producer|
        numbers = received.flat_map { |numbers| numbers.fetch(producer, []) }.sort
        next if numbers == (0...count).to_a

        abort "producer #{producer} sent #{count}: lost #{((0...count).to_a - numbers).first(5)}, got #{numbers.size}"
      end
      puts "#{sent.sum} items arrived once"
    end
  end

  attr_reader :numbers

  def initialize(ordered: true)
    @ordered = ordered
    @numbers = {}
  end

  def <<(item)
    producer, number = item.to_a
    fail!("damaged: #{item.inspect}") unless item == Ledger.item(producer, number)
    seen = (@numbers[producer] ||= [])
    fail!("#{number} came after #{seen.last}") if @ordered && number <= (seen.last || -1)
    seen << number
    self
  end

  private

  def fail!(message)
    $stdout.syswrite("#{message}\n")
    exit!(1)
  end
end
