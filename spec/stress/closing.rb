# frozen_string_literal: true

# Pushes race close, round after round: each raises or is popped, never neither and never both.

require "holdfast"
require_relative "ledger"

results = Holdfast::Queue.new
inboxes = Array.new(3) { Holdfast::Queue.new }
inboxes.each_with_index do |inbox, producer|
  Ractor.new(inbox, results, producer) do |inbox, results, producer|
    inbox.each do |queue|
      sent = 0
      loop do # until ClosedQueueError
        items = Array.new(producer + 1) { |offset| Ledger.item(producer, sent + offset) }
        sent += producer.zero? ? queue.push(items.first) && 1 : queue.push_all(items)
        # Ruby 4.1 runs one Ractor for each core, and never stops a busy one to let the closer in.
        sleep 0.001 if queue.size > 1000
      end
      results << [producer, sent]
    end
  end
end

closer = Holdfast::Queue.new
Ractor.new(closer) { |closer| closer.each(&:close) }

200.times do |round|
  queue = round.even? ? Holdfast::Queue.new : Holdfast::SizedQueue.new(1 + (round % 3))
  inboxes.each { |inbox| inbox << queue }
  ledger = Ledger.new
  (round % 20).times { ledger << queue.pop }
  closer << queue
  queue.each { |item| ledger << item }
  Ledger.verify(Array.new(3) { results.pop }.sort.map(&:last), [ledger.numbers])
end
