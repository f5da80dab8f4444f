# frozen_string_literal: true

# What bin/demo runs. A shop's orders go to worker Ractors, which price them and send back receipts:
# first through Holdfast's queues, and then through Ractor#send.
#
#   ruby -Ilib examples/demo.rb [ORDERS]

require "etc"
require "holdfast"

Warning[:experimental] = false
RubyVM::YJIT.enable if defined?(RubyVM::YJIT.enable)

COUNT = Integer(ARGV.fetch(0, 40_000))
WORKERS = Etc.nprocessors.clamp(2, 4)
# Both ways keep this many orders under way at most, so neither builds a backlog.
WINDOW = 256
ROUNDS = 3

Line = Struct.new(:product, :quantity, :cents)

def order(id)
  lines = Array.new(1 + (id % 5)) { |index| Line.new("Product #{(id + index) % 90}", 1 + index, 250 + (id % 700)) }
  { id:, placed_at: Time.now, customer: { name: "Customer #{id}", email: "user#{id}@example.com" }, lines: }
end

def receipt(order)
  cents = order[:lines].sum { |line| line.quantity * line.cents }
  { id: order[:id], cents:, text: "Thank you, #{order[:customer][:name]}. You paid #{cents / 100.0}." }
end

# Each way returns how to hand out an order, and how to wait for a receipt.
def through_holdfast
  orders, receipts = Array.new(2) { Holdfast::Queue.new }
  WORKERS.times do
    Ractor.new(orders, receipts) { |orders, receipts| orders.each { |order| receipts << receipt(order) } }
  end
  [->(order) { orders << order }, -> { receipts.pop }]
end

def through_send
  workers = Array.new(WORKERS) { Ractor.new(Ractor.current) { |shop| loop { shop << receipt(Ractor.receive) } } }
  [->(order) { workers[order[:id] % WORKERS] << order }, -> { Ractor.receive }]
end

def now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

def orders_per_second(hand_out, collect)
  orders = Array.new(COUNT) { |id| order(id) }
  receipts = []
  start = now
  orders.each_with_index do |order, index|
    receipts << collect.call if index >= WINDOW
    hand_out.call(order)
  end
  receipts << collect.call while receipts.size < COUNT
  rate = COUNT / (now - start)
  receipts.sort_by { |receipt| receipt[:id] } == orders.map { |order| receipt(order) } or abort "a receipt is wrong"
  rate
end

# Each round has a process of its own, so that neither way inherits the other's heap.
def in_new_process
  IO.pipe do |reader, writer|
    child = fork { writer.print(yield).then { exit!(0) } }
    writer.close
    reader.read.then { |answer| Process.wait2(child).last.success? ? Float(answer) : abort("a round failed") }
  end
end

puts "#{COUNT} orders go to #{WORKERS} worker Ractors and come back as receipts, on Ruby #{RUBY_VERSION}"
ways = { "Holdfast::Queue" => method(:through_holdfast), "Ractor#send" => method(:through_send) }
rounds = Array.new(ROUNDS) { ways.values.map { |way| in_new_process { orders_per_second(*way.call) } } }
ours, rubys = ways.keys.zip(rounds.transpose).map do |name, rates|
  rates.sort[ROUNDS / 2].tap do |rate|
    puts format("%<name>-16s %<rate>8d orders a second, and every receipt is right", name:, rate:)
  end
end
puts format("Holdfast ran at %<ratio>.1f times the rate of Ractor#send (the median of %<rounds>d rounds each)",
            ratio: ours / rubys, rounds: ROUNDS)
