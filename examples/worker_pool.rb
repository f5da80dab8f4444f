# frozen_string_literal: true

# A pool of Ractors takes jobs from one queue. Each result, or the exception in its place, comes
# back on another.
#
#   ruby -Ilib examples/worker_pool.rb

require "holdfast"

Warning[:experimental] = false

jobs = Holdfast::SizedQueue.new(64)
results = Holdfast::Queue.new

4.times do
  Ractor.new(jobs, results) do |jobs, results|
    jobs.each do |job| # until the queue is closed and drained
      results << { id: job[:id], sum: job[:numbers].sum { |text| Integer(text) } }
    rescue ArgumentError => e
      results << { id: job[:id], error: e }
    end
  end
end

batches = Array.new(100) { |id| [id.to_s, "1"] } << %w[1 two]
batches.each_with_index { |numbers, id| jobs << { id:, numbers: } }
jobs.close

failed, done = Array.new(batches.size) { results.pop }.partition { |result| result.key?(:error) }
puts "#{done.size} jobs add up to #{done.sum { |result| result[:sum] }}"
failed.each { |result| puts "job #{result[:id]} failed: #{result[:error].message}" }
