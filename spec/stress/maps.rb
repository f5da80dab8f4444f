# frozen_string_literal: true

# Ractors write, read, compute and delete heap objects in a map that keeps splitting, a small cache and
# an atom, while the main one disturbs the heap. Each value names its key, so a freed one shows.
#
#   ruby -Ilib spec/stress/maps.rb full_gc|allocation|compaction|heap_walk|forking

require "holdfast"
require "objspace"
require_relative "../support/ractors"

Warning[:experimental] = false

# One Ractor's work.
module Churn
  module_function

  def value(key) = [key.dup, { text: "of #{key} #{"x" * (key.sum % 80)}" }]

  def check(key, found) = found.nil? || found == value(key) || raise("#{key} holds #{found.inspect}")

  def step(map, key, choice)
    case choice
    when 0..2 then map.get_and_set(key, value(key))
    when 3 then map.delete(key)
    when 4 then map.compute(key) { |old| check(key, old) && (Thread.pass || value(key)) }
    when 5 then map.compute_if_absent(key) { value(key) }
    else map[key]
    end
  end

  def run(map, cache, atom, seed)
    random = Random.new(seed)
    8000.times do
      key = "key #{random.rand(1 + random.rand(20_000))}"
      [map, cache].each { |it| check(key, step(it, key, random.rand(8))) }
      atom.swap([key, value(key)])&.then { |pair| check(*pair) }
      map.increment(:steps)
    end
  end

  def audit(map)
    map.each_pair { |key, found| key == :steps || check(key, found) }
  end
end

shared = [Holdfast::Map.new, Holdfast::Cache.new(2500), Holdfast::Atom.new].freeze
map, cache, = shared
done = Holdfast::Queue.new
# With no extension loaded, Ruby 3.4 can hang in a fork while other Ractors collect. So that run has threads.
kind = ARGV.fetch(0) == "forking" ? Thread : Ractor
workers = Array.new(3) do |seed|
  kind.new(shared, seed, done) do |shared, seed, done|
    Churn.run(*shared, seed)
  ensure
    # Ruby's compaction isn't safe while threads exit.
    done << seed
    sleep 0.01 until done.closed?
  end
end

until done.size == 3
  case ARGV.fetch(0)
  when "full_gc" then GC.start
  when "allocation" then Array.new(20_000) { +"garbage" }
  when "compaction" then GC.compact
  when "heap_walk" then [map, cache].each { |it| ObjectSpace.memsize_of(it) && Churn.audit(it) }
  when "forking"
    child = fork { exit!([map, cache].all? { |it| Churn.audit(it).clear.put("key 0", 1, timeout: 0) == it.size }) }
    abort "a child failed" unless Process.wait2(child).last.success?
  end
  sleep 0.005
end
done.close
workers.each { |worker| Ractors.value_of(worker) }
GC.start
[map, cache].each { |it| Churn.audit(it).size == it.keys.size || abort("the size is wrong") }
puts "#{map[:steps]} steps"
