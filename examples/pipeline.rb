# frozen_string_literal: true

# Three stages joined by bounded queues. The last is slow, so the queues fill and the first has to
# wait: memory stays level however long the input is.
#
#   ruby -Ilib examples/pipeline.rb

require "holdfast"

Warning[:experimental] = false

Reading = Struct.new(:sensor, :value)

lines = Holdfast::SizedQueue.new(16)
readings = Holdfast::SizedQueue.new(16)

# Each stage closes its output as it ends, even by an exception, which ends the next in turn.
Ractor.new(lines) do |lines|
  1.upto(1000) { |number| lines << "#{number.even? ? "even" : "odd"},#{number}" }
ensure
  lines.close
end

Ractor.new(lines, readings) do |lines, readings|
  lines.each do |line|
    sensor, value = line.split(",")
    readings << Reading.new(sensor, Integer(value))
  end
ensure
  readings.close
end

totals = Hash.new(0)
backlog = 0
until (batch = readings.pop_many(8)).empty?
  batch.each { |reading| totals[reading.sensor] += reading.value }
  sleep 0.001 # stands for a write to a database
  backlog = [backlog, lines.size + readings.size].max
end

totals.sort.each { |sensor, total| puts "#{sensor}: #{total}" }
puts "at most #{backlog} items waited"
