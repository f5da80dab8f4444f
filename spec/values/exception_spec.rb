# frozen_string_literal: true

RSpec.describe "an exception as an item" do
  def rescued
    yield
  rescue Exception => e # rubocop:disable Lint/RescueException
    e
  end

  it "keeps its class, message and backtrace" do
    error = rescued { raise ArgumentError, "bad é" }
    copy = through_queue(error)
    expect(copy).to be_an_instance_of(ArgumentError).and have_attributes(message: "bad é", backtrace: error.backtrace)
    expect(copy).not_to be(error)
    expect { raise copy }.to raise_error(ArgumentError, "bad é")
  end

  it "has no backtrace or cause if it was never raised" do
    expect(through_queue(IOError.new)).to have_attributes(message: "IOError", backtrace: nil, cause: nil)
  end

  it "keeps its chain of causes" do
    root = rescued { raise IOError, "root" }
    middle = rescued { raise KeyError, "middle", cause: root }
    copy = through_queue({ error: rescued { raise "top", cause: middle }, root: })
    expect(copy[:error].cause).to be_a(KeyError).and have_attributes(message: "middle", cause: be(copy[:root]))
    expect(copy[:root]).to have_attributes(message: "root", backtrace: root.backtrace, cause: nil)
  end

  it "doesn't take the popper's current exception as its cause" do
    queue = Holdfast::Queue.new << rescued { raise "sent" }
    begin
      raise "unrelated"
    rescue RuntimeError
      expect(queue.pop.cause).to be_nil
    end
  end

  it "keeps its instance variables, and isn't initialized again" do
    klass = Class.new(StandardError) do
      attr_reader :status

      def initialize(status:)
        @status = status
        super("failed with #{status}")
      end
    end
    expect(through_queue(klass.new(status: [404])))
      .to be_an_instance_of(klass).and have_attributes(status: [404], message: "failed with [404]")
  end

  it "doesn't decorate a computed message twice" do
    klass = Class.new(StandardError) { def to_s = "<#{super}>" }
    expect(through_queue(klass.new("text")).message).to eq("<text>")
  end

  it "keeps the fields of Ruby's own errors" do
    expect(through_queue(rescued { { a: 1 }.fetch(:b) })).to have_attributes(key: :b, receiver: { a: 1 })
    expect(through_queue(Errno::ENOENT.new("file"))).to have_attributes(errno: 2, message: /file/)
    expect(through_queue(SystemExit.new(3)).status).to eq(3)
    expect(through_queue(rescued { [1].nope(2) })).to have_attributes(name: :nope, args: [2], receiver: [1])
  end

  it "leaves out a receiver that can't be copied" do
    [rescued { proc {}.nope }, rescued { Thread.current.nope(proc {}) }].each do |error|
      copy = through_queue(error)
      expect(copy).to be_a(NoMethodError).and have_attributes(name: :nope, backtrace: error.backtrace)
      expect(copy.message.lines.first.chomp).to eq(error.message.lines.first.chomp)
    end
    expect(through_queue(FrozenError.new("cold", receiver: [proc {}])).message).to eq("cold")
  end

  it "leaves out only the parts that can't be copied, and keeps the rest" do
    shared = +"shared"
    error = with_ivars(RuntimeError.new("failed"), bad: [shared, $stdin], good: shared)
    copy, after = through_queue([error, shared])
    expect(copy.instance_variable_get(:@bad)).to match([be(after), nil])
    expect(copy.instance_variable_get(:@good)).to eq("shared").and be(after)
  end

  it "doesn't excuse the same part outside it" do
    part = [proc {}]
    expect { through_queue([with_ivars(RuntimeError.new, part:), part]) }.to raise_error(TypeError, /Proc at \[1\]/)
  end

  it "doesn't excuse a part outside it that leads to one that was left out" do
    inner = [proc {}]
    outer = { inner: }
    error = with_ivars(RuntimeError.new, inner:, outer:)
    expect { through_queue([error, outer]) }.to raise_error(TypeError, /Proc at \[1\]/)
    expect(through_queue([error, error, with_ivars(IOError.new, outer:)]).last.instance_variable_get(:@outer))
      .to eq(inner: [nil])
  end

  it "leaves out the whole of a field whose hook would miss a part" do
    error = with_ivars(RuntimeError.new, fields: [1, Samples::Hooked.new([proc {}]), Samples::Point.new(2, proc {})])
    expect(through_queue(error).instance_variable_get(:@fields)).to eq([1, nil, Samples::Point.new(2, nil)])
  end

  describe "that computes its message" do
    def error_with(name, **ivars, &) = with_ivars(Class.new(StandardError) { define_method(name, &) }.new, **ivars)

    it "has the same message and status, though the response also holds a Proc" do
      copy = through_queue(error_with(:message, response: { status: 503, retry: proc {
                                                                                } }) { "HTTP #{@response[:status]}" })
      expect([copy.message, copy.instance_variable_get(:@response)]).to eq(["HTTP 503", { status: 503, retry: nil }])
    end

    %i[message to_s].each do |name|
      it "keeps what #{name} made of a part that is left out, through any number of queues" do
        copy = through_queue(through_queue(error_with(name, lazy: proc { "late" }) { @lazy.call }.freeze))
        expect(copy).to have_attributes(message: "late", name => "late", full_message: /late/, frozen?: true)
      end
    end

    it "keeps a message from a singleton method, until it is raised with another" do
      error = RuntimeError.new("plain")
      error.define_singleton_method(:message) { "special" }
      expect(through_queue(error).message).to eq("special")
      expect { raise through_queue(error), "another" }.to raise_error(RuntimeError, "another")
    end

    it "keeps a message that depends on the moment of the push" do
      state = [:before]
      queue = Holdfast::Queue.new << error_with(:message) { state.join }
      state << :after
      expect(queue.pop.message).to eq("before")
    end

    it "is left as it is if it computes the same, and travels though that raises" do
      copy = through_queue(error_with(:message, code: 1) { "code #{@code}" })
      expect(with_ivars(copy, code: 2).message).to eq("code 2")
      expect(through_queue(error_with(:message) { raise IOError })).to be_a(StandardError)
    end
  end

  it "travels though it has singleton methods, or a field whose hook raises" do
    error = with_ivars(RuntimeError.new("failed"), field: Thread::Queue.new)
    error.define_singleton_method(:extra) { 1 }
    expect(through_queue(error)).to be_a(RuntimeError).and have_attributes(message: "failed")
  end

  it_in_child "travels from the Ractor that raised it" do
    queue = Holdfast::Queue.new
    in_ractor(queue) do |queue|
      Thread.current.nope
    rescue NoMethodError => e
      queue << e
    end
    collect
    expect(queue.pop).to have_attributes(class: NoMethodError, message: /nope/, backtrace: include(/#{__FILE__}/))
  end
end
