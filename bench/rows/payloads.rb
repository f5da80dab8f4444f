# frozen_string_literal: true

# Only the processes that measure them have these documents, which would lengthen every other row's GC.
autoload :Payloads, File.expand_path("../payloads", __dir__)

# How fast real payloads get from the main Ractor to another. They go in bursts, which bound the
# backlog, and a fresh payload is made between bursts, off the clock.
module PayloadSpeed
  DURATION = 250_000_000 # nanoseconds on the clock
  PATIENCE = 600_000_000 # and in all
  # For each payload, how many make a burst, and the target.
  PLANS = {
    "a 1 MB String" => [64, 20], "a 64 KB String" => [500, 5], "a 4 KB String" => [2000, 2],
    "10,000 Integers" => [200, 2.5], "10,000 Floats" => [200, 2.5],
    "a Hash with a Time" => [5000, 2], "a Hash with a Date" => [5000, 2], "100 Structs with Times" => [200, 2],
    "a Set of 100" => [2000, 2], "1,000 words" => [100, 2], "30 HTTP headers" => [2000, 2],
    "text-heavy JSON" => [16, 2.2], "key-heavy JSON" => [12, 2.2], "number-heavy JSON" => [8, 2.2]
  }.freeze

  module_function

  def maker(name) = -> { Payloads::ALL.fetch(name).call }

  # The time for each payload, in microseconds, of a block that takes a burst of them.
  def per_payload(make, burst, fresh:)
    same = Array.new(burst, make.call)
    # The first run lets both heaps and malloc grow to their working size.
    times = Array.new(2) do
      deadline = Bench.now + PATIENCE
      bursts = []
      until bursts.sum > DURATION || Bench.now > deadline
        payloads = fresh ? Array.new(burst) { make.call } : same
        bursts << Bench.time { yield payloads }
      end
      bursts
    end
    times.last.sum / times.last.size / burst / 1e3
  end

  def across(make, burst, queue, fresh:)
    done = Holdfast::Queue.new
    consumer = Ractor.new(queue, burst, done) do |queue, burst, done|
      loop { done << burst.times { queue ? queue.pop : Ractor.receive } }
    end
    sink = queue || consumer
    per_payload(make, burst, fresh:) do |payloads|
      payloads.each { |payload| sink << payload }
      done.pop
    end
  end

  # Allocates each object of the payload by Ruby's quickest shallow copy, and links none of them.
  def floor(make, burst)
    Ractor.new { Ractor.receive }
    parts = parts_of(make.call)
    per_payload(-> { parts }, burst, fresh: false) { |payloads| payloads.each { parts.map { |part| allocate(part) } } }
  end

  def allocate(part)
    case part
    when Array then part + [].freeze
    when Hash then part.merge
    else part.dup
    end
  end

  def parts_of(object)
    return [] if Ractor.shareable?(object)

    children = object.is_a?(Hash) ? object.values : (object.to_a if object in Array | Struct)
    [object, *children&.flat_map { |child| parts_of(child) }]
  end

  PLANS.each do |name, (burst, target)|
    make = maker(name)
    { "sent again" => false, "fresh" => true }.each do |how, fresh|
      Bench.row "#{name}, #{how}", "Ractor#send",
                unit: "us", target:, ours: -> { across(make, burst, Holdfast::Queue.new, fresh:) },
                peer: -> { across(make, burst, nil, fresh:) }
    end
    Bench.row "#{name}, beside the floor", "allocating it alone",
              unit: "us", ours: -> { across(make, burst, Holdfast::Queue.new, fresh: false) },
              peer: -> { floor(make, burst) }
  end

  # A frozen String crosses by reference, with Ractor#send too.
  frozen, unfrozen = ["a frozen 1 MB String", "a 1 MB String"].map { |name| maker(name) }
  by_reference = -> { across(frozen, 64, Holdfast::Queue.new, fresh: true) }
  Bench.row "a frozen 1 MB String, fresh", "Ractor#send",
            unit: "us", ours: by_reference, peer: -> { across(frozen, 64, nil, fresh: true) }
  Bench.row "a frozen 1 MB String, fresh", "Ractor#send, unfrozen",
            unit: "us", target: 20, ours: by_reference, peer: -> { across(unfrozen, 64, nil, fresh: true) }
end
