# frozen_string_literal: true

RSpec.describe "a block that another gem's container keeps", if: RUBY_VERSION >= "4.0" do
  include NativeThreads

  def keep(code, receiver = Object.new)
    Probe::BlockKeeper.new(&receiver.instance_eval("proc { #{code} } # proc { @size }", __FILE__, __LINE__)).block
  end

  ["@size", "@size = 1", "[1].map { @size }", "Integer('') rescue @size", "/\#{@size}/o"].each do |code|
    it "is refused if it would lose the self of `#{code}`" do
      expect { keep(code) }.to raise_error(Ractor::IsolationError, /uses @size.*local variable/)
    end
  end

  it "may use the instance variables of a self that is kept, or of another" do
    sized = Object.new.tap { |it| it.instance_variable_set(:@size, 3) }.freeze
    others = ["Object.new.instance_eval { @size = 4 }", "Class.new { @size = 5 }.instance_variable_get(:@size)"]
    expect([keep("@size", sized), *others.map { |code| keep(code) }].map(&:call)).to eq([3, 4, 5])
  end
end
