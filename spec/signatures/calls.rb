# frozen_string_literal: true

# Calls every public method in each of its forms, for RBS to check the arguments and results.

require "holdfast"

[Holdfast::Queue.new, Holdfast::Queue.new(1..2), Holdfast::SizedQueue.new(20)].each do |queue|
  queue.push(1).push(id: 1).push("text", move: true).enq(2) << 3
  queue.push_all([4, 5, 6])
  queue.push_all(7..9, timeout: 0.5)
  %i[peek to_a length size empty? num_waiting closed? inspect pop deq shift].each do |name|
    queue.public_send(name)
  end
  queue.pop(true)
  queue.pop_many(2)
  Holdfast.select(queue, queue)
  queue.clear.pop(timeout: 0)
  queue.pop(timeout: 0) { |reason| reason }
  queue.pop_many(2, timeout: 0)
  Holdfast.select(queue, timeout: 0)
  (queue << 1).close.each(&:itself).each
  queue.pop { |reason| reason }
end

ranked = Holdfast::PriorityQueue.new([1])
ranked.push(2, priority: -1.5, delay: 0).push(id: 1).enq(3, priority: 1) << 4

sized = Holdfast::SizedQueue.new(2)
sized.max = sized.max - 1
sized.push(1, true).push(2, timeout: 0)

counter = Holdfast::Counter.new(1)
counter.value = counter.increment + counter.up(2) + counter.decrement + counter.down(2) + counter.update { |it| it + 1 }
counter.compare_and_set(counter.value, 0)

latch = Holdfast::Latch.new(1)
latch.wait(0) || latch.count_down || (latch.wait && latch.wait(timeout: 1))

future = Holdfast::Future.new
future.wait(0) || future.wait(timeout: 0) || (future.fulfill(1, move: false) && future.value(timeout: 1))
future.reject(RuntimeError.new) || future.cancel || Holdfast.select(future, sized)
%i[resolved? fulfilled? rejected? cancelled? reason num_waiting stats inspect].each { future.public_send(_1) }

semaphore = Holdfast::Semaphore.new(4)
semaphore.acquire || semaphore.acquire(1, timeout: 1) { semaphore.try_acquire(9, 0) { 1 } } || semaphore.try_acquire
semaphore.release(semaphore.drain_permits) || semaphore.reduce_permits(semaphore.available_permits)

monitor = Holdfast::Monitor.new
condition = monitor.new_cond
monitor.enter(timeout: 1) || (monitor.try_enter && monitor.mon_owned? && monitor.mon_check_owner) || monitor.exit
monitor.synchronize { condition.signal.broadcast.wait(0) || condition.wait_while(timeout: 1) { false } }

pool = nil.instance_exec { Holdfast::Pool.new(per_ractor: 2, timeout: 1) { [] } }
pool.with(timeout: 1) { pool.checkout && (pool.discard_current_connection(&:clear) || pool.checkin(force: false)) }
Holdfast::Pool.after_fork
pool.reap(idle_seconds: pool.idle, &:clear) || pool.reload(&:clear) || pool.shutdown(&:clear)
[latch, semaphore, monitor, condition, pool].each { |waitable| waitable.inspect && waitable.num_waiting }

[Holdfast::Map.new, Holdfast::Map.new(initial_capacity: 1), Holdfast::Cache.new(9, ttl: 60)].each do |map|
  map[:a] = map.put(:b, 1, timeout: 1)
  %i[[] get key? include? member? fetch fetch_or_store value? key increment delete].each { map.public_send(_1, :a) }
  %i[get_or_default fetch fetch_or_store put_if_absent get_and_set replace_if_exists increment delete_pair]
    .each { |name| map.public_send(name, :a, 1) }
  %i[compute compute_if_absent compute_if_present fetch fetch_or_store].each { map.public_send(_1, :c) { 1 } }
  map.merge_pair(:c, 1) { |old| old + 1 }
  map.replace_pair(:c, 2, 3)
  map.edit(:list, [], timeout: 1) { |list| list << map.store(:d, 1) }
  %i[has_key? has_value? dig values_at fetch_values slice except].each { |name| map.public_send(name, :d) }
  map.merge!({ d: 2 }).update({ d: 3 }) { |_key, old, new| old + new }.delete_if { false }.keep_if { true }
  map.deconstruct_keys(nil) && map.as_json
  %i[each each_pair each_key each_value to_h].each { |name| map.public_send(name) { |*| [1, 2] } }
  %i[each each_pair each_key each_value to_h keys values size length empty? inspect clear].each { map.public_send(_1) }
end
Holdfast::Map[a: 1]
Holdfast::Cache.new(max_size: 9, copy: true, max_bytes: 9999).then do |cache|
  cache.put(:a, cache.fetch(:b, ttl: 1) { cache.fetch_or_store(:c, 1, ttl: 1) }, ttl: 1)
  cache.increment(:a, keep_ttl: true) && cache.stats
end
Holdfast::Map.new.then { |map| map.default_proc || map.num_waiting }
%i[max_size ttl stats].each { |name| Holdfast::Cache.new(1).public_send(name) }

atom = Holdfast::Atom.new(0)
%i[value= set get_and_set swap].each { |name| atom.public_send(name, 1) }
%i[compare_and_set compare_and_swap].each { |name| atom.public_send(name, 1, 2) }
%i[update edit try_update try_update! wait_until].each { |name| atom.public_send(name) { |value| value + 1 } }
atom.wait_until(timeout: 0) { false }
%i[value get num_waiting inspect].each { |name| atom.public_send(name) }

[sized, counter, latch, semaphore, monitor, condition, pool, atom, Holdfast::Map.new].each(&:stats)

# RBS's checks can't run in another Ractor, so no job goes to a worker.
executor = Holdfast::Executor.new(2, max_queue: 1, name: :idle)
%i[size running? stats inspect shutdown wait_for_termination].each { |name| executor.public_send(name) }
executor.wait_for_termination(0) && executor.wait_for_termination(timeout: 0)
Holdfast.main.stats && Holdfast.main.inspect

puts "checked"
