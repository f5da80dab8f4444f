# frozen_string_literal: true

require_relative "self_use"

module Holdfast
  # Makes the shareable copy of a block that other Ractors will call, or says what to write in its place.
  class KeptBlock
    # How many blocks each Ractor remembers having checked.
    REMEMBERED = 256
    # What a Ractor has found out about a block's code: the outer locals that it reads, and the class of an
    # unshareable self for which it has passed the checks.
    Findings = Struct.new(:locals, :passed)
    private_constant :REMEMBERED, :Findings

    # For the extension's +Map.new+.
    def self.share_default_proc(block) = MAP.share(block)

    # @param with_value [String] how to give the block a value, with +%<value>s+ and +%<name>s+ to fill in
    # @param without_self [String] what to write on Ruby 3, where the block's +self+ has to be shareable
    # @param check_calls [Boolean] whether to refuse a block that calls a method of the +self+ that it loses
    def initialize(with_value:, without_self:, check_calls: false)
      @with_value = with_value
      @without_self = without_self
      @check_calls = check_calls
      Ractor.make_shareable(self)
    end

    # @return [Proc] a shareable copy of +block+, which is left as it was
    # @raise [Ractor::IsolationError]
    def share(block)
      return block if Ractor.shareable?(block)

      code = RubyVM::InstructionSequence.of(block)
      # Before 4.0, Ruby would share such a Proc unchecked, whatever it leads to.
      refuse "can't share a Proc made from a Method, a Symbol or other Procs; write a block" unless code

      scope = block.binding
      found = findings(code)
      keeps_self = KeptBlock.shareable?(scope.receiver)
      check_loss_of(scope.receiver, code, found) unless keeps_self
      # Ruby is about to flag what the block captures. Our own test gives objects their ids, so it comes first.
      judge_locals(scope, found.locals) unless found.locals.empty?
      copy(block, keeps_self ? scope.receiver : nil)
    end

    private

    if Ractor.respond_to?(:shareable_proc)
      def copy(block, receiver)
        receiver.equal?(nil) ? Ractor.shareable_proc(&block) : Ractor.shareable_proc(self: receiver, &block)
      rescue Ractor::IsolationError, ArgumentError => e
        raise explain_capture(e), cause: nil
      end

      # The locals that any part of the code reads from outside that part. Only the listing has their names.
      def outer_locals(code)
        code.disasm.scrub.scan(/ get(?:local|local_WC_1|blockparam\w*) +(\S+)@\d/).flatten.uniq.map(&:to_sym)
      end

      def check_replaceable(_receiver) = nil
    else
      def copy(block, _receiver)
        Ractor.make_shareable(block.dup)
      rescue Ractor::IsolationError, ArgumentError => e
        raise explain_capture(e), cause: nil
      end

      # Ruby 3 gives objects their ids safely.
      def outer_locals(_code) = []

      def check_replaceable(receiver)
        refuse "can't share a block whose self is an unshareable #{class_of(receiver)}; " \
               "before Ruby 4.0, #{@without_self}"
      end
    end

    def findings(code)
      known = (Ractor.current[:__holdfast_kept_blocks__] ||= {}.compare_by_identity)
      known.fetch(code) do
        known.clear if known.size >= REMEMBERED
        known[code] = Findings.new(outer_locals(code))
      end
    end

    def judge_locals(scope, names)
      # The listing escapes a name that isn't ASCII.
      scope.local_variables.each do |name|
        KeptBlock.shareable?(scope.local_variable_get(name)) if names.include?(name) || !name.name.ascii_only?
      end
    end

    def check_loss_of(receiver, code, found)
      kind = class_of(receiver)
      return if kind.equal?(found.passed)

      use = SelfUse.new(code)
      check_variables(use.variables, kind)
      check_calls(use.calls, receiver) if @check_calls
      check_replaceable(receiver)
      found.passed = kind if @check_calls
    end

    def check_variables(variables, kind)
      return if variables.empty?

      refuse "can't share a block that uses #{variables.join(", ")}, since its self (#{kind}) is unshareable; " \
             "#{with_value(variables.first)}"
    end

    def check_calls(calls, receiver)
      lost = calls.find { |name| (owner = owner_of(receiver, name)) && owner != owner_of(nil, name) }
      return unless lost

      refuse "can't share a block that calls #{lost}, since its self (#{class_of(receiver)}) is unshareable; " \
             "make it a module's method and call MyModule.#{lost}, or #{with_value("self", "object")}"
    end

    def explain_capture(error)
      assigned = error.message[/outer variables \((.*?)[,)]/, 1]
      captured = error.message.scrub.scan(/variable [`'](\S+)'/).last&.first
      return error unless assigned || captured

      advice = "a block can't assign to #{assigned}: return the value, or keep it in a Holdfast::Counter or Atom"
      error.exception("#{error.message.delete_suffix(".")}; #{assigned ? advice : with_value(captured)}")
    end

    def with_value(value, name = value.to_s.delete_prefix("@")) = format(@with_value, value:, name:)

    # The receiver may be a BasicObject, or have methods of its own with these names.
    def class_of(object) = KeptBlock.class_of(object)

    def owner_of(object, name)
      Kernel.instance_method(:method).bind_call(object, name).owner
    rescue NameError
      nil
    end

    def refuse(message) = raise(Ractor::IsolationError, message)

    IN_A_MODULE = "write it in a class or module, or inside nil.instance_exec { }"
    BY_A_LOCAL = "give it a shareable copy: `shared_%<name>s = Ractor.make_shareable(%<value>s, copy: true)`"
    private_constant :IN_A_MODULE, :BY_A_LOCAL

    POOL = new(with_value: "pass it as an argument: `Holdfast::Pool.new(%<value>s) { |%<name>s| ... }`",
               without_self: IN_A_MODULE)
    MAP = new(with_value: BY_A_LOCAL, without_self: IN_A_MODULE)
  end
  private_constant :KeptBlock
end
