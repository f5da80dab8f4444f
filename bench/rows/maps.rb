# frozen_string_literal: true

require "objspace"

# Map and Atom. Loops use +while+, since a block would cost as much as a read.
module MapSpeed
  KEYS = {
    "Integer" => ->(number) { number * 7 },
    "String" => ->(number) { "user:#{number}:profile".freeze },
    "Symbol" => ->(number) { :"name_#{number}" }
  }.freeze
  SMALL = 1024
  ROUNDS = 3_000_000

  module_function

  # The table, and keys to ask it for: equal to the stored ones, but other objects, and in another order.
  def filled(table, kind, size = SMALL)
    size.times { |number| table[KEYS[kind].call(number)] = number }
    keys = (0...size).to_a.shuffle(random: Random.new(1)).map(&KEYS[kind])
    [table, Ractor.make_shareable(keys)]
  end

  def read(table, keys, count = ROUNDS)
    size = keys.size
    Bench.time(count) { table[keys[count % size]] while (count -= 1) >= 0 }
  end

  def write(table, keys, count = ROUNDS)
    size = keys.size
    Bench.time(count) { table[keys[count % size]] = count while (count -= 1) >= 0 }
  end

  def write_text(table, keys, count = ROUNDS / 3)
    size = keys.size
    Bench.time(count) { table[keys[count % size]] = "value #{count}" while (count -= 1) >= 0 }
  end

  def read_in_ractors(ractors, table, keys)
    Bench.time(ractors * 3 * ROUNDS) do
      readers = Array.new(ractors) { Ractor.new(table, keys) { |*work| MapSpeed.read(*work, 3 * ROUNDS) } }
      readers.each { |reader| Bench.value(reader) }
    end
  end

  def atom_reads(atom, count = ROUNDS) = Bench.time(count) { atom.value while (count -= 1) >= 0 }

  def atom_updates(atom, count = ROUNDS / 3)
    Bench.time(count) { atom.update { |value| value + 1 } while (count -= 1) >= 0 }
  end

  def counts(map, count = ROUNDS / 3)
    return Bench.time(count) { map.increment(count & 1023) while (count -= 1) >= 0 } if map.respond_to?(:increment)

    computes(map, count)
  end

  def computes(map, count = ROUNDS / 3)
    Bench.time(count) { map.compute(count & 1023) { |old| (old || 0) + 1 } while (count -= 1) >= 0 }
  end

  def map = Holdfast::Map.new

  KEYS.each_key do |kind|
    Bench.row "Map#[], #{kind} keys", "Hash",
              target: 1, ours: -> { read(*filled(map, kind)) }, peer: -> { read(*filled({}, kind)) }
    Bench.row "Map#[]=, #{kind} keys", "Hash",
              target: 0.5, ours: -> { write(*filled(map, kind)) }, peer: -> { write(*filled({}, kind)) }
  end
  Bench.row "Map#[]=, a new String to copy as the value", "Hash, with no copy",
            ours: -> { write_text(*filled(map, "Integer")) }, peer: -> { write_text(*filled({}, "Integer")) }
  Bench.row "Map#[] in two Ractors, same keys", "one Ractor",
            target: 1.7, ours: -> { read_in_ractors(2, *filled(map, "Integer")) },
            peer: -> { read_in_ractors(1, *filled(map, "Integer")) }
  # What the VM itself allows. On Ruby 3.4, a build with a JIT has all Ractors write one counter.
  Bench.row "Map#[] in two Ractors, same keys", "a frozen Hash in two",
            ours: -> { read_in_ractors(2, *filled(map, "Integer")) },
            peer: -> { read_in_ractors(2, *Ractor.make_shareable(filled({}, "Integer"))) }

  Bench.beside("concurrent-ruby", "concurrent/map", "concurrent/atomic/atomic_reference") do
    Bench.row "Map#increment", "Concurrent::Map#compute",
              ours: -> { counts(map) }, peer: -> { counts(Concurrent::Map.new) }
    Bench.row "Map#compute", "Concurrent::Map", ours: -> { computes(map) }, peer: -> { computes(Concurrent::Map.new) }
    { "value" => :atom_reads, "update" => :atom_updates }.each do |name, work|
      Bench.row "Atom##{name}", "Concurrent::AtomicReference",
                target: 1, ours: -> { public_send(work, Holdfast::Atom.new(0)) },
                peer: -> { public_send(work, Concurrent::AtomicReference.new(0)) }
    end
  end
end

# Large maps: what an operation and an entry cost, and what the GC has to do.
module MapScale
  module_function

  def insert(table, count) = Bench.time(count) { table[count] = count while (count -= 1) >= 0 }

  def bytes(table, size) = ObjectSpace.memsize_of(MapSpeed.filled(table, "Integer", size).first).fdiv(size)

  # The same few keys at every size, so that the processor's caches play no part.
  def read_few(table, size) = MapSpeed.read(table, MapSpeed.filled(table, "Integer", size).last.first(1024))

  # Rows that compare a million entries with 100,000, in tables that the block makes for that many.
  def level(name)
    { "#[] of 1,024 keys" => [:read_few, "ns", 0.8], "#[]= of new keys" => [:insert, "ns", 0.7],
      " memory an entry" => [:bytes, "B", 0.9] }.each do |title, (work, unit, target)|
      ours, peer = [1_000_000, 100_000].map { |size| -> { public_send(work, yield(size), size) } }
      Bench.row "#{name}#{title}, among a million", "among 100,000", unit:, target:, ours:, peer:
    end
  end

  def minor_gc(table, writes = 10)
    1_000_000.times { |number| table[number] = "value #{number}".freeze }
    4.times { GC.start }
    pauses = Array.new(21) do |round|
      writes.times { |number| table[(round * writes) + number] = "new value #{number}".freeze }
      Bench.time(1_000_000) { GC.start(full_mark: false, immediate_sweep: false) }.tap { finish_sweeping }
    end
    pauses.sort[10]
  end

  # So that the next pause is marking alone.
  def finish_sweeping = ObjectSpace.each_object(Class).first

  def map = Holdfast::Map.new

  { "100,000" => 100_000, "a million" => 1_000_000 }.each do |name, size|
    Bench.row "Map#[] among #{name}", "Hash",
              target: 1 / 1.5, ours: -> { MapSpeed.read(*MapSpeed.filled(map, "Integer", size)) },
              peer: -> { MapSpeed.read(*MapSpeed.filled({}, "Integer", size)) }
    Bench.row "Map#[]=, #{name} new keys", "Hash",
              target: 0.5, ours: -> { insert(map, size) }, peer: -> { insert({}, size) }
    Bench.row "Map memory an entry among #{name}", "Hash",
              unit: "B", ours: -> { bytes(map, size) }, peer: -> { bytes({}, size) }
  end
  level("Map") { map }
  # A Hash is marked whole.
  Bench.row "Map of a million: minor GC after 10 writes", "Hash",
            unit: "ms", target: 1, ours: -> { minor_gc(map) }, peer: -> { minor_gc({}) }
  Bench.row "Map of a million: minor GC after 10 writes", "after none",
            unit: "ms", ours: -> { minor_gc(map) }, peer: -> { minor_gc(map, 0) }
end
