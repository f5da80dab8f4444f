# frozen_string_literal: true

require "json"
require "pp" # rubocop:disable Lint/RedundantRequireStatement -- for pretty_inspect
require "yaml"

RSpec.describe "a container's contents" do
  let(:containers) do
    [Holdfast::Map[a: [1]], Holdfast::Cache.new(9, copy: true).update(b: "x"), Holdfast::Counter.new(3),
     Holdfast::Atom.new({ c: Holdfast::Map[d: nil] }), Holdfast::Atom.new]
  end
  let(:plain) { [{ a: [1] }, { b: "x" }, 3, { c: { d: nil } }, nil] }

  it "are what JSON shows" do
    expect(containers.map { JSON.generate(_1) }).to eq(plain.map { JSON.generate(_1) })
    expect(JSON.pretty_generate(containers)).to eq(JSON.pretty_generate(plain))
    expect(containers.first(3).map(&:as_json)).to eq(plain.first(3))
  end

  it "are what YAML shows" do
    expect(containers.map { YAML.unsafe_load(_1.to_yaml) }).to eq(plain)
    expect(YAML.unsafe_load((containers * 2).to_yaml)).to eq(plain * 2)
  end

  it "are what pp shows, even in a cycle" do
    expect(containers.first(3).map(&:pretty_inspect))
      .to eq(["#<Holdfast::Map #{plain[0]}>\n", "#<Holdfast::Cache #{plain[1]}>\n", "#<Holdfast::Counter 3>\n"])
    atom = Holdfast::Atom.new
    atom.value = [atom]
    expect(atom.pretty_inspect).to eq("#<Holdfast::Atom [#<Holdfast::Atom ...>]>\n")
    expect(Holdfast::Map.allocate.pretty_inspect).to eq("#<Holdfast::Map uninitialized>\n")
  end

  it_in_child "are what Active Support's as_json shows", if: Gem.find_files("logger").any? do
    %w[logger active_support active_support/json].each { |feature| require feature }
    expect([containers.as_json, containers.map(&:to_json)]).to eq([plain.as_json, plain.map(&:to_json)])
    expect(Holdfast::Map[a: 1, b: 2].as_json(only: :a)).to eq("a" => 1)
  end
end
