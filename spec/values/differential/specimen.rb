# frozen_string_literal: true

# A way to make one kind of object, and the questions that show how it behaves.
class Specimen
  # These answer by identity, run code, or reach outside the object.
  UNASKED = (Object.public_instance_methods - %i[class frozen? inspect to_s dup] +
             %i[sample shuffle shuffle! cycle marshal_dump _dump pretty_print_inspect pretty_print_instance_variables
                to_yaml display! __id__! object_id! hash! singleton_class! singleton_methods! methods!
                public_methods!]).freeze
  # Code that needs the main Ractor raises one of these elsewhere, whatever it is called on.
  ISOLATION = /Ractor|un-?shareable|non-shareable|ractor/

  @groups = Hash.new { |groups, name| groups[name] = [] }

  class << self
    attr_reader :groups

    def group(name, &)
      @group = name
      instance_exec(&)
    end

    def add(...) = groups[@group] << new(...)

    # What +object+ answers to each call, in turn. Some calls change it, so its twin must get the same ones.
    def answers(object, calls)
      calls.to_h do |call|
        [call, describe(call.reduce(object) { |receiver, step| receiver.__send__(*step) })]
      rescue StandardError, NotImplementedError, LoadError, SystemStackError => e
        [call, ISOLATION.match?("#{e.class} #{e.message}") ? :isolated : "raised #{e.class}"]
      end
    end

    private

    def describe(answer)
      text = answer.is_a?(String) ? "#{answer.b.inspect} in #{answer.encoding}" : answer.inspect
      "#{answer.class}: #{text}".scrub.gsub(/0x\h{8,}| @\h+/, "")
    end
  end

  attr_reader :name

  # The block makes a new object each time, of the class that it is given. With no +of+, it has no subclass.
  # +ask+ lists further calls, each a chain of steps. With +only+, no others are made.
  # +skip+ lists methods to leave out. A +bare+ object is neither frozen nor given instance variables.
  # +refused+ is for an object that Ractor#send seems to carry, and says why a queue doesn't.
  def initialize(name, of: nil, needs: [], **options, &make)
    @name = name
    @parent = of
    @needs = Array(needs)
    @options = options
    @make = make
  end

  def refused? = @options.key?(:refused)

  # False if this Ruby lacks the class.
  def load
    @needs.each { |feature| require feature }
    @parent = Object.const_get(@parent) if @parent.is_a?(String)
    @options.fetch(:if, true)
  rescue LoadError, NameError
    false
  end

  # Each form has a way to make the item, and the calls to make on it.
  def forms
    plain = -> { @make.call(@parent) }
    calls = calls_for(plain.call)
    forms = { plain: [plain, calls], nested: nested(plain, calls) }
    forms[:subclassed] = subclassed(calls) if @parent
    return forms if @options[:bare] || plain.call.frozen?

    forms[:with_ivars] = with_ivars(plain, calls)
    forms.slice(:plain, :with_ivars).each do |form, (make, all)|
      forms[:"frozen_#{form}"] = [lambda {
                                    make.call.freeze
                                  }, all]
    end
    forms
  end

  private

  def calls_for(object)
    asked = @options.fetch(:ask, []).map { |call| call.is_a?(Symbol) ? [call] : call }
    return asked if @options[:only]

    names = (object.public_methods - UNASKED - @options.fetch(:skip, [])).select do |name|
      Kernel.instance_method(:method).bind_call(object, name).arity.between?(-1, 0)
    end
    changing, reading = names.sort.partition { |name| name.match?(/!|clear|close|pop|shift|reset|compare_by|finish/) }
    reading.map { [_1] } + asked + changing.map { [_1] }
  end

  def nested(plain, calls)
    [-> { plain.call.then { |part| { list: [part, part] } } }, calls.map { |call| [[:dig, :list, 1], *call] }]
  end

  def subclassed(calls)
    subclass = Class.new(@parent) { def added = :added }
    Specimen.const_set(:"Subclass#{subclass.object_id}", subclass)
    [-> { @make.call(subclass) }, [[:added], *calls]]
  end

  def with_ivars(plain, calls)
    make = -> { plain.call.tap { |object| object.instance_variable_set(:@note, [+"note"]) } }
    [make, [[%i[instance_variable_get @note]], *calls]]
  end
end
