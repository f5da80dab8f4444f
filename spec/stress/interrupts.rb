# frozen_string_literal: true

# Threads that push and pop are killed and raised in all the time, while another Ractor relays the items.

require "holdfast"
require_relative "ledger"
require_relative "../support/ractors"

there, back = Array.new(2) { Holdfast::SizedQueue.new(2) }
relay = Ractor.new(there, back) { |there, back| there.each { |item| back << item } && back.close }

sent = [0, 0]
ledger = Ledger.new(ordered: false)
jobs = Array.new(2) { |producer| -> { there.push(Ledger.item(producer, sent[producer])) && (sent[producer] += 1) } }

start = lambda do |job|
  Thread.handle_interrupt(Object => :on_blocking) do
    Thread.new do
      Thread.current.report_on_exception = false
      # A thread that never has to wait still ends.
      job.call until Thread.pending_interrupt?
    end
  end
end
stop = lambda do |thread, round|
  round.even? ? thread.kill : thread.raise(IOError)
  thread.join
rescue IOError
  nil
end

random = Random.new(1)
threads = jobs.map(&start)
600.times do |round|
  sleep random.rand(0.0003)
  GC.start(full_mark: false) if (round % 20).zero?
  index = random.rand(jobs.size)
  stop.call(threads[index], round)
  threads[index] = start.call(jobs[index])
end
threads.each_with_index(&stop)
there.close
back.each { |item| ledger << item }
Ractors.value_of(relay)
Ledger.verify(sent, [ledger.numbers])
