# frozen_string_literal: true

# Makes and drops cycles through both heaps, asks for no collection, and prints the most that were alive
# in each fifth of the run.
#
#   ruby -Ilib spec/stress/cycles_level.rb PROBE COUNT

require ARGV.fetch(0)

def cycle = Probe::Node.new.then { |node| node.hold(-> { node }) }

fifths = Array.new(5) do
  samples = Array.new(Integer(ARGV.fetch(1)) / 5000) do
    1000.times { cycle }
    [Probe::Node.count, Probe.live_objects, GC.stat(:heap_live_slots)]
  end
  samples.transpose.map(&:max)
end
%w[nodes rust ruby].zip(fifths.transpose) { |name, peaks| puts "#{name}: #{peaks.join(" ")}" }
