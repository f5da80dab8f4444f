# frozen_string_literal: true

require_relative "maps"
require_relative "queue_speed"

# Other gems whose containers cross Ractors, where they are installed.
{
  "ratomic" => -> { [Ratomic::Queue.new(1024), Ratomic::Map.new, Ratomic::Counter.new] },
  "farce" => -> { [Farce::Queue.new(capacity: 1024), Farce::Map.new, Farce::Counter.new] }
}.each do |gem, theirs|
  ours = -> { [Holdfast::SizedQueue.new(1024), Holdfast::Map.new, Holdfast::Counter.new] }
  {
    "push and pop on one thread, bounded" => ->((queue, _, _)) { QueueSpeed.one_thread(queue, 1_000_000) },
    "Integers, Ractor to Ractor, bounded at 1024" => ->((queue, _, _)) { QueueSpeed.across(queue, 500_000, :integers) },
    "Map#[], String keys" => ->((_, map, _)) { MapSpeed.read(*MapSpeed.filled(map, "String"), 1_000_000) },
    "Map#[]=, Integer keys" => ->((_, map, _)) { MapSpeed.write(*MapSpeed.filled(map, "Integer"), 1_000_000) },
    "Counter#increment(1)" => ->((_, _, it), n = 3_000_000) { Bench.time(n) { it.increment(1) while (n -= 1) >= 0 } }
  }.each do |title, work|
    Bench.beside(gem, gem) do
      Bench.row title, gem, ours: -> { work.call(ours.call) }, peer: -> { work.call(theirs.call) }
    end
  end
end
