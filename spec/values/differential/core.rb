# frozen_string_literal: true

require_relative "specimen"

# A time zone for Time's `in:`, which is an hour ahead in summer.
SummerZone = Struct.new(:name) do
  def utc_to_local(time) = time + offset(time)
  def local_to_utc(time) = time - offset(time)
  def offset(time) = dst?(time) ? 7200 : 3600
  def dst?(time) = time.mon.between?(4, 9)
end

Specimen.group "core collections" do
  add("Object", of: Object) { |kind| kind.new.tap { _1.instance_variable_set(:@list, [+"a"]) } }
  add("String", of: String, ask: [[[:<<, "!"]]]) { |kind| kind.new("héllo wörld") }
  add("a long String", of: String, ask: [[[:setbyte, 0, 1]], :sum, :size, :encoding], only: true) do |kind|
    kind.new("é" * 50_000)
  end
  add("a broken String", of: String) { |kind| kind.new("\xFF\xFEa", encoding: "UTF-16LE") }
  add("Array", of: Array, ask: [[[:<<, 1]]]) { |kind| kind[3, 1.5, 2**70, 1e300] }
  add("Hash", of: Hash, ask: [[%i[\[\] missing]], [[:[], [1]]]]) do |kind|
    kind.new(+"none").update("a" => 1, [1] => +"b")
  end
  add("a Hash by identity", of: Hash) { |kind| kind.new.compare_by_identity.tap { _1[+"a"] = _1[+"a"] = 1 } }
  add("a Hash with a default proc") { Hash.new { |_, key| key } }
  add("Set", of: "Set", needs: "set", ask: [[[:include?, [1]]], [[:<<, 2]]]) { |kind| kind[1, "a", [1]] }
  add("Struct", of: Struct.new(:name, :list), ask: [[[:name=, 1]]]) { |kind| kind.new(+"a", [1]) }
  add("Data", of: (Data.define(:name) if RUBY_VERSION >= "3.2"), if: RUBY_VERSION >= "3.2") { |kind| kind.new(+"a") }
  add("Range", of: Range, ask: [[[:cover?, "c"]]]) { |kind| kind.new(+"a", +"e", true) }
  add("a Range of Times", ask: [[:end, [:+, 180 * 86_400]]]) { Time.local(2026, 1, 1)..Time.local(2026, 1, 15) }
  add("Numbers") { [1/3r, Complex(1, 2.5), 2**100, -0.0, Float::NAN, :symbol, nil] }
  add("Encoding") { [Encoding::UTF_16LE] }
  add("Process::Tms", of: Process::Tms) { |kind| kind.new(1.0, 2.0, 3.0, 4.0) }
  add("ObjectSpace::WeakMap", ask: [[[:[], 1]]]) { ObjectSpace::WeakMap.new.tap { _1[1] = :one } }
  add("ObjectSpace::WeakKeyMap", ask: [[[:[], String]]], if: RUBY_VERSION >= "3.3") do
    ObjectSpace::WeakKeyMap.new.tap { _1[String] = :one }
  end
end

Specimen.group "core times and patterns" do
  later = { ask: [[[:+, 180 * 86_400]], [[:+, 180 * 86_400], :dst?], [[:-, 1], :zone], [[:strftime, "%Z %N"]]],
            skip: %i[utc gmtime localtime] }
  add("a local Time in winter", of: Time, **later) { |kind| kind.local(2026, 1, 15, 1, 2, 3.25r) }
  add("a local Time in summer", of: Time, **later) { |kind| kind.at(1_784_000_000, 123_456_789, :nsec) }
  add("a Time in the hour that repeats", of: Time, **later) { |kind| kind.at(1_793_511_000 + 3600) }
  add("a UTC Time", of: Time, **later) { |kind| kind.utc(2026, 1, 15) }
  add("a Time with an offset", of: Time, **later) { |kind| kind.new(2026, 1, 15, 0, 0, 0, "+05:45") }
  add("a Time with a fractional offset", of: Time, **later) { |kind| kind.at(1).localtime(1/3r) }
  add("a Time finer than a nanosecond", of: Time, **later) { |kind| kind.at(1_784_000_000.1) }
  add("a distant Time", of: Time, **later) { |kind| kind.utc(10**20, 1, 1) }
  add("a Time with a zone object", of: Time, **later) { |kind| kind.at(1_768_000_000, in: SummerZone.new(+"Summer")) }
  add("a Time that Marshal loaded", **later) { Marshal.load(Marshal.dump(Time.local(2026, 7, 1))) }
  add("a Time that is changed", of: Time, ask: %i[utc inspect localtime inspect], only: true) { _1.at(0, in: "+01:00") }
  add("a blank Time", of: Time, bare: true, &:allocate)

  matching = { ask: [[[:match, "xAAé"]]] }
  add("Regexp", of: Regexp, **matching) { |kind| kind.new("(?<word>a+) é", Regexp::IGNORECASE | Regexp::EXTENDED) }
  add("a binary Regexp", of: Regexp, **matching) { |kind| kind.new("\\xFF".b, Regexp::NOENCODING) }
  add("a Regexp with a timeout", of: Regexp, if: RUBY_VERSION >= "3.2") { |kind| kind.new("a+", timeout: 0.5) }
  add("a blank Regexp", of: Regexp, &:allocate)

  groups = { ask: [[%i[\[\] word]], [[:offset, 1]], [[:begin, 0]], %i[regexp source], %i[string frozen?],
                   %i[string class]] }
  add("MatchData", **groups) { /(?<word>é+)(?<none>x)?/.match(+"caféé au lait") }
  add("a MatchData of a new Regexp", **groups) { Regexp.new("(?<word>a+)").match("#{"b" * 2000}aa!") }
  add("a MatchData of a subclass's String", **groups) { /(?<word>a)/.match(Samples::Text.new("ba")) }
  add("a MatchData of a plain search", ask: %i[to_s pre_match regexp], only: true) do
    (+"banana").sub("nan", "").then do
      Regexp.last_match
    end
  end
end

Specimen.group "other core objects" do
  lock = { only: true, refused: "a copy of a lock would lock nobody out" }
  shared = { refused: "Ractor#send takes it only on Ruby 3.1, by sharing its parts" }
  steps = { ask: [[[:first, 3]], :size, :inspect], only: true }
  add("File::Stat", skip: %i[atime inspect dup]) { File.stat(__FILE__) }
  add("Random", of: Random, ask: [[[:bytes, 4]]]) { |kind| kind.new(7).tap(&:rand) }
  status = Process.wait2(Process.spawn("exit 3")).last
  add("Process::Status") { Marshal.load(Marshal.dump(status)) }
  add("Enumerator", **steps) { (1..5).each_entry }
  add("an Enumerator of an Array", **steps, **shared) { [1, 2, 3].each }
  add("Enumerator::Lazy", **steps, **shared) { (1..).lazy.map(&:succ) }
  add("Enumerator::Chain", **steps, **shared) { (1..2).each + (3..4) }
  add("Enumerator::ArithmeticSequence", **steps) { 1.step(10, 3) }
  add("Enumerator::Product", **steps, if: RUBY_VERSION >= "3.2") { Enumerator.product(1..2, 3..4) }
  add("Encoding::Converter", ask: [[[:convert, "é"]]], only: true) { Encoding::Converter.new("UTF-8", "UTF-16LE") }
  add("IO::Buffer", of: IO::Buffer, ask: [:size, :get_string, [[:set_string, "z"]], :get_string], only: true) do |kind|
    kind.new(8).tap { _1.set_string("abc") }
  end
  add("Thread::Backtrace::Location") { caller_locations(0, 1).first }
  add("Dir", ask: %i[path], only: true) { Dir.new(__dir__).tap(&:close) }
  add("Method", ask: [[[:call, 1]]], only: true) { 1.method(:+) }
  add("UnboundMethod", ask: %i[name], only: true) { Integer.instance_method(:+) }
  add("Proc", ask: %i[call], only: true) { -> { 1 } }
  add("Binding", ask: %i[local_variables], only: true) { binding }
  add("RubyVM::InstructionSequence", ask: %i[eval], only: true) { RubyVM::InstructionSequence.compile("1") }
  add("Thread::Queue", ask: %i[size], only: true, bare: true) { Thread::Queue.new([1]) }
  add("Thread::Mutex", ask: %i[locked?], **lock) { Thread::Mutex.new }
  add("Thread::ConditionVariable", ask: %i[class], **lock) { Thread::ConditionVariable.new }
  add("ThreadGroup", ask: %i[list], only: true, refused: "its threads stay behind") { ThreadGroup.new }
  add("an object with a method of its own", ask: %i[own], only: true, refused: "code isn't copied") do
    Object.new.tap { |object| def object.own = 1 }
  end
end

Specimen.group "core exceptions" do
  {
    RuntimeError => -> { raise "broken" },
    IOError => -> { raise IOError, "outer", cause: ArgumentError.new("inner") },
    Errno::ENOENT => -> { File.stat(File.join(__dir__, "missing")) },
    # From a file, Ruby 3.1 would add a line of that file to the message.
    NameError => -> { RubyVM::InstructionSequence.compile("Samples::Missing").eval },
    NoMethodError => -> { RubyVM::InstructionSequence.compile("[1].missing(2)").eval },
    FrozenError => -> { [1].freeze << 2 },
    KeyError => -> { { a: [1] }.fetch(:b) },
    StopIteration => -> { [].each.next },
    UncaughtThrowError => -> { throw :tag, [1] },
    LocalJumpError => -> { Thread.new { Thread.current.report_on_exception = false; break [1] }.join }, # rubocop:disable Style/Semicolon
    NoMatchingPatternKeyError => -> { { a: 1 } => { b: } },
    Encoding::UndefinedConversionError => -> { "é".encode("US-ASCII") },
    Encoding::InvalidByteSequenceError => -> { "\xE9a".encode("UTF-16LE") },
    SystemExit => -> { exit 3 },
    SignalException => -> { raise SignalException, "TERM" },
    LoadError => -> { require "holdfast/missing" },
    SyntaxError => -> { RubyVM::InstructionSequence.compile("1 +") }
  }.each do |kind, failing|
    # The backtrace differs with the caller, so twins are given the same one.
    add(kind.name,
        skip: %i[backtrace_locations full_message detailed_message corrections spell_checker local_variables]) do
      failing.call
    rescue kind => e
      e.tap { e.set_backtrace(["job.rb:1"]) }
    end
  end
end
