# frozen_string_literal: true

# A pool of four Ractors runs jobs. Each job's future has its result, or the exception in its place.
#
#   ruby -Ilib examples/worker_pool.rb

require "holdfast"

Warning[:experimental] = false

# A job is anything with `call`. On Ruby 4, or inside a module, it can be a block too.
module Sum
  def self.call(numbers) = numbers.sum { |text| Integer(text) }
end

workers = Holdfast::Executor.new(4, max_queue: 64)

batches = Array.new(100) { |id| [id.to_s, "1"] } << %w[1 two]
futures = batches.map { |numbers| workers.submit(Sum, numbers) }
workers.shutdown
workers.wait_for_termination

done = futures.select(&:fulfilled?)
puts "#{done.size} jobs add up to #{done.sum(&:value)}"
futures.each_with_index { |future, id| puts "job #{id} failed: #{future.reason.message}" if future.rejected? }
