# frozen_string_literal: true

require "etc"

Warning[:experimental] = false

# Measures Holdfast and a peer in turn, each time in a new process, and prints the medians' ratio
# in a Markdown table.
module Bench
  # Each side returns a cost, such as nanoseconds an item. The ratio is the peer's over Holdfast's,
  # so above 1 Holdfast wins, and +target+ is the least that it should be.
  Row = Struct.new(:title, :unit, :target, :peer_name, :ours, :peer, :features, keyword_init: true)

  @rows = []
  @features = []
  @missing = []

  class << self
    def row(title, peer_name, ours:, peer:, **options)
      @rows << Row.new(title:, peer_name:, ours:, peer:, unit: "ns", features: @features, **options)
    end

    # Leaves the block's rows out unless a peer's gem is installed. Only their own processes load it, since its
    # objects would lengthen every other row's GC.
    def beside(gem, *features)
      @features = features
      return yield if features.all? { |feature| Gem.find_files(feature).any? }

      @missing |= [gem]
    ensure
      @features = []
    end

    def now = Process.clock_gettime(Process::CLOCK_MONOTONIC, :nanosecond)

    # The block's time in nanoseconds, for each of +count+ operations.
    def time(count = 1)
      start = now
      yield
      (now - start).fdiv(count)
    end

    # The same after two untimed runs, in which the JIT compiles the block's path and the workers start.
    def warm_time(count, &)
      2.times(&)
      time(count, &)
    end

    # What a Ractor's block returned.
    def value(ractor) = ractor.respond_to?(:value) ? ractor.value : ractor.take

    # The process's resident memory in bytes.
    def resident = Integer(`ps -o rss= -p #{Process.pid}`) * 1024

    def run(only:, rounds:)
      warn "These peers aren't installed, so their rows are left out: #{@missing.join(", ")}" if @missing.any?
      jit = defined?(RubyVM::YJIT) && RubyVM::YJIT.enabled? ? "YJIT" : "no JIT"
      puts "Ruby #{RUBY_VERSION}, #{jit}, #{Etc.nprocessors} cores, median of #{rounds}. Above 1x, Holdfast is ahead.",
           ""
      line("Work", "Holdfast", "Peer", "Peer is", "Ratio", "Target")
      line(*["---"] * 6)
      @rows.select { |row| only.match?(row.title) }.each { |row| report(row, rounds) }
    end

    private

    def report(row, rounds)
      samples = Array.new(rounds) { [row.ours, row.peer].map { |side| isolated(row.features, &side) } }
      ours, peer = samples.transpose.map { |costs| costs.sort[rounds / 2] }
      ratio = peer / ours
      verdict = row.target && "#{row.target.round(2)}x #{ratio >= row.target ? "met" : "MISSED"}"
      costs = [ours, peer].map { |cost| "#{cost.round(cost < 10 ? 2 : 1)} #{row.unit}" }
      line(row.title, *costs, row.peer_name, "#{ratio.round(2)}x", verdict)
    end

    def line(*cells)
      puts "| #{cells.zip([50, 10, 10, 25, 7, 12]).map { |cell, width| cell.to_s.ljust(width) }.join(" | ")} |"
      $stdout.flush
    end

    # A process that has started a Ractor stays slower, and one heap's history changes the next GC.
    def isolated(features)
      IO.pipe do |reader, writer|
        child = fork do
          features.each { |feature| require feature }
          writer.puts(Float(yield))
          exit!(0)
        end
        writer.close
        reader.read.then { |cost| Process.wait2(child).last.success? ? Float(cost) : abort("a benchmark failed") }
      end
    end
  end
end
