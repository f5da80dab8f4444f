# frozen_string_literal: true

module Holdfast
  # What a block asks of its +self+, read from its bytecode.
  class SelfUse
    # The blocks of these calls get another self.
    REBINDING = %i[instance_eval instance_exec class_eval class_exec module_eval module_exec
                   define_method define_singleton_method].freeze
    # So do those of +Class.new+ and its like, which shows in the constant that is read just before.
    CLASS_MAKERS = %i[Class Module Struct Data Ractor].freeze
    # The flag of a call that has no receiver, or +self+.
    CALL_ON_SELF = 4
    private_constant :REBINDING, :CLASS_MAKERS, :CALL_ON_SELF

    # @return [Array<Symbol>] the instance variables that it or a block inside it uses
    attr_reader :variables

    # @return [Array<Symbol>] the methods that they call on +self+
    attr_reader :calls

    # @param code [RubyVM::InstructionSequence]
    def initialize(code)
      @variables = []
      @calls = []
      scan(code.to_a)
    end

    private

    def scan(code)
      *, handlers, instructions = code
      handlers.each { |kind, clause| scan(clause) if %i[rescue ensure].include?(kind) }
      read_all(instructions.grep(Array))
    end

    def read_all(instructions)
      makes_class = false
      instructions.each do |name, *operands|
        if makes_class && name == :send && %i[new define].include?(operands.first[:mid])
          makes_class = false
        else
          makes_class ||= class_maker?(name, operands.first)
          read(name, *operands)
        end
      end
    end

    def class_maker?(instruction, path)
      %i[getconstant opt_getconstant_path].include?(instruction) && CLASS_MAKERS.include?(Array(path).last)
    end

    def read(instruction, first = nil, second = nil, *)
      case instruction
      when :getinstancevariable, :setinstancevariable, :definedivar then @variables |= [first]
      when :defined then @variables |= [second] if second.is_a?(Symbol) && second.match?(/\A@[^@]/)
      when :once then scan(first)
      when :send, :opt_send_without_block then read_call(first, second)
      end
    end

    def read_call(call, block)
      @calls |= [call[:mid]] if call[:flag].anybits?(CALL_ON_SELF)
      scan(block) if block && !REBINDING.include?(call[:mid])
    end
  end
  private_constant :SelfUse
end
