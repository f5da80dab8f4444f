# frozen_string_literal: true

RSpec.describe "sig/", :signatures do
  def with_runtime_checks(*arguments)
    env = { "RBS_TEST_TARGET" => "Holdfast,Holdfast::*", "RBS_TEST_OPT" => "-I sig", "RBS_TEST_LOGLEVEL" => "error" }
    run(RbConfig.ruby, "-Ilib", "-rrbs/test/setup", *arguments, env:)
  end

  it "fits the calls that the gem takes and what they return" do
    expect(with_runtime_checks("#{__dir__}/calls.rb")).to have_attributes(output: "checked\n", success?: true)
  end

  it "is checked at run time" do
    result = with_runtime_checks("-rholdfast", "-e", "Holdfast::Queue.new.pop(timeout: :soon)")
    expect(result.output).to include("RBS::Test::Tester::TypeError")
  end

  it "declares every public constant and method" do
    require "rbs"
    loader = RBS::EnvironmentLoader.new.tap { |paths| paths.add(path: Pathname("#{ChildProcess::ROOT}/sig")) }
    env = RBS::Environment.from_loader(loader).resolve_type_names
    builder = RBS::DefinitionBuilder.new(env:)
    names = (env.class_decls.keys + env.constant_decls.keys).to_h { |name| [name.to_s, name] }

    expect(names.keys).to include(*Holdfast.constants.map { |constant| "::Holdfast::#{constant}" })
    [Holdfast, *Holdfast.constants.map { |constant| Holdfast.const_get(constant) }.grep(Module)].each do |owner|
      name = names.fetch("::#{owner}")
      expect(owner.public_instance_methods(false) - builder.build_instance(name).methods.keys).to eq([])
      expect(owner.singleton_methods(false) - builder.build_singleton(name).methods.keys).to eq([])
    end
  end
end
