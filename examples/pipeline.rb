# frozen_string_literal: true

# Three stages joined by bounded queues. The last is slow, so the queues fill and the first has to
# wait: memory stays level however long the input is.
#
#   ruby -Ilib examples/pipeline.rb

require "holdfast"

Warning[:experimental] = false

Reading = Struct.new(:sensor, :value)

# Each stage closes its queues as it ends, even by an exception, which ends its neighbours in turn.
module Generate
  def self.call(lines)
    1.upto(1000) { |number| lines << "#{number.even? ? "even" : "odd"},#{number}" }
  ensure
    lines.close
  end
end

# The second stage.
module Parse
  def self.call(lines, readings)
    lines.each do |line|
      sensor, value = line.split(",")
      readings << Reading.new(sensor, Integer(value))
    end
  ensure
    [lines, readings].each(&:close)
  end
end

lines = Holdfast::SizedQueue.new(16)
readings = Holdfast::SizedQueue.new(16)
workers = Holdfast::Executor.new(2) # one for each stage, since they wait for each other
stages = [workers.submit(Parse, lines, readings), workers.submit(Generate, lines)]

totals = Hash.new(0)
backlog = 0
until (batch = readings.pop_many(8)).empty?
  batch.each { |reading| totals[reading.sensor] += reading.value }
  sleep 0.001 # stands for a write to a database
  backlog = [backlog, lines.size + readings.size].max
end
stages.each(&:value) # raises if a stage failed

totals.sort.each { |sensor, total| puts "#{sensor}: #{total}" }
puts "at most #{backlog} items waited"
