# frozen_string_literal: true

# What every Holdfast class must do. The arguments are those of its .new.
RSpec.shared_examples "a shareable container" do |*arguments|
  let(:container) { described_class.new(*arguments) }

  it "is frozen and shareable from the start" do
    expect(container).to be_frozen
    expect(Ractor.shareable?(container)).to be(true)
    expect(Ractor.make_shareable(container)).to be(container)
  end

  it_in_child "is made in one Ractor and reaches another as itself" do
    made = in_ractor(described_class, arguments) { |klass, arguments| klass.new(*arguments) }
    expect(in_ractor(made) { |container| container }).to be(made)
  end

  it "refuses dup, clone and Marshal.dump" do
    expect { container.dup }.to raise_error(TypeError)
    expect { container.clone }.to raise_error(TypeError)
    expect { container.clone(freeze: false) }.to raise_error(TypeError)
    expect { Marshal.dump(container) }.to raise_error(TypeError)
  end

  it "is equal to itself only" do
    expect({ container => 1 }.values_at(container, described_class.new(*arguments))).to eq([1, nil])
  end

  it "is frozen by a subclass's own freeze" do
    calls = []
    Class.new(described_class) { define_method(:freeze) { calls.push(:freeze) && super() } }.new(*arguments)
    expect(calls).to eq([:freeze])
  end

  describe "a subclass" do
    define_method(:subclass_holding) do |value|
      Class.new(described_class) do
        attr_reader :before, :after

        define_method(:initialize) do
          @before = value
          super(*arguments)
          @after = value
        end
      end
    end

    it "is shareable, with instance variables set before and after super" do
      instance = subclass_holding("name").new
      expect(Ractor.shareable?(instance)).to be(true)
      expect(instance).to have_attributes(before: "name", after: "name", frozen?: true)
    end

    it "gets the arguments, keywords and block of .new" do
      subclass = Class.new(described_class) do
        attr_reader :given

        define_method(:initialize) do |first, second:, &block|
          super(*arguments)
          @given = [first, second, block.call].freeze
        end
      end
      expect(subclass.new(1, second: 2) { 3 }.given).to eq([1, 2, 3])
    end

    it "is refused if an instance variable isn't shareable, which is left unfrozen" do
      inner = +"mutable"
      [inner, [inner].freeze].each do |value|
        expect { subclass_holding(value).new }.to raise_error(Holdfast::Error, /@before|@after/)
      end
      expect(inner).not_to be_frozen
    end
  end
end
