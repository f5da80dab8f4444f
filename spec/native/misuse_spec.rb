# frozen_string_literal: true

require "tmpdir"

# Each program in tests/probe/ui lists, after `//~`, what the compiler must say about it.
RSpec.describe "Rust that misuses Ruby from a native thread or a guard" do
  include NativeThreads

  def check(program)
    externs = %w[holdfast magnus].map { |crate| "--extern=#{crate}=#{ProbeBuild.artifact(crate)}" }
    Dir.mktmpdir do |out|
      run(ENV.fetch("RUSTC", "rustc"), "--edition=2024", "--crate-type=lib", "--emit=metadata", "--out-dir=#{out}",
          "-Ldependency=#{File.dirname(ProbeBuild.artifact("magnus"))}", *externs, program)
    end
  end

  programs = Dir["#{ChildProcess::ROOT}/tests/probe/ui/*.rs"]
  control = programs.delete("#{ChildProcess::ROOT}/tests/probe/ui/control.rs")

  it "has a counterpart that compiles" do
    expect(check(control)).to have_attributes(output: "", success?: true)
  end

  programs.each do |program|
    it "doesn't compile: #{File.basename(program, ".rs").tr("_", " ")}" do
      phrase, *more = File.read(program).scan(%r{^//~ (.+)}).flatten
      expect(check(program)).to have_attributes(output: include(phrase, *more), success?: false)
    end
  end
end
