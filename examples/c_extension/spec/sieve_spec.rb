# frozen_string_literal: true

require "sieve"
require "timeout"

RSpec.describe Sieve do
  let(:lines) { Holdfast::Queue.new }
  let(:matches) { Holdfast::SizedQueue.new(2) }
  let!(:sieve) { Sieve.new(lines, matches) }

  around { |example| Timeout.timeout(300) { example.run } }
  after { finish }

  # The thread closes its output last of all.
  def finish
    lines.close
    [].tap { |rest| matches.each { |line| rest << line } }
  end

  it "passes on a line that has a watched word, and says whose it was" do
    sieve.watch("disk", :storage).watch("naïve", :style)
    lines << "all is well" << "the disk is full" << "how naïve"
    expect(finish).to eq(["the disk is full", "how naïve"])
    expect(sieve.fired).to eq([[:storage, "the disk is full"], [:style, "how naïve"]])
    expect(sieve.fired).to eq([])
  end

  it "fires each watch once, and any number with one line" do
    sieve.watch("a", 1).watch("z", 2).watch("b", 3)
    lines << "ab" << "ba"
    expect(finish).to eq(["ab"])
    expect(sieve.fired).to eq([[1, "ab"], [3, "ab"]])
  end

  it "skips an item that isn't a line" do
    sieve.watch("1", :one)
    lines << 1 << Object.new << ["1"] << "1"
    expect(finish).to eq(["1"])
  end

  it "waits for room in its output" do
    words = %w[a b c d e].each { |word| sieve.watch(word, word) }
    lines.push_all(words)
    Thread.pass until matches.size == 2
    expect(finish).to eq(words)
  end

  it "closes its input once nobody takes its output" do
    matches.close
    sieve.watch("a", 1)
    lines << "a"
    Thread.pass until lines.closed?
    expect(sieve.fired).to eq([[1, "a"]])
  end

  it "keeps tags that nothing else holds, through collections while its thread moves them" do
    numbers = Array.new(Sieve::MAX_WATCHES) { |number| "<#{number}>" }
    numbers.each { |number| sieve.watch(number, ["tag #{number}"]) }
    matches.max = numbers.size
    numbers.reverse.each_slice(32) do |slice|
      lines.push_all(slice)
      GC.start
    end
    finish
    GC.compact if GC.respond_to?(:compact)
    expect(sieve.fired).to eq(numbers.reverse.map { |number| [["tag #{number}"], number] })
  end

  it "works on after its Ruby object has been dropped" do
    input, output = Array.new(2) { Holdfast::Queue.new }
    Thread.new { Sieve.new(input, output).watch("a", Object.new) && nil }.join
    GC.start
    input.push("a").close
    expect([output.pop, output.pop]).to eq(["a", nil])
  end

  it "refuses what isn't a Holdfast queue" do
    expect { Sieve.new(lines, Thread::Queue.new) }.to raise_error(TypeError, /Thread::Queue/)
  end

  it "refuses an empty word, and one watch too many" do
    expect { sieve.watch("", 1) }.to raise_error(ArgumentError, /empty/)
    Sieve::MAX_WATCHES.times { sieve.watch("a", 1) }
    expect { sieve.watch("a", 1) }.to raise_error(ArgumentError, /at most/)
  end

  it "refuses to be used uninitialized, or initialized twice" do
    expect { sieve.dup.fired }.to raise_error(TypeError, /uninitialized/)
    expect { sieve.send(:initialize, lines, matches) }.to raise_error(TypeError, /already/)
  end
end
