# frozen_string_literal: true

# What each call on one key of a map does, written on a Hash. A call is [name, key, *arguments].
module MapModel
  # How many values each takes.
  CALLS = { "[]": 0, key?: 0, get_or_default: 1, put: 1, put_if_absent: 1, get_and_set: 1, replace_if_exists: 1,
            replace_pair: 2, delete: 0, delete_pair: 1, increment: 1, compute: 0, compute_if_absent: 0,
            compute_if_present: 0, merge_pair: 1, fetch_or_store: 0 }.freeze

  module_function

  def random_call(random, key)
    name = CALLS.keys.sample(random:)
    [name, key, *Array.new(CALLS[name]) { random.rand(4) }]
  end

  # The block of every call. It sometimes removes the key.
  def step(old) = old == 2 ? nil : ((old || 0) + 1) % 4

  def on_map(map, (name, key, *arguments))
    map.public_send(name, key, *arguments) do |old|
      yield if block_given?
      step(name == :fetch_or_store ? nil : old)
    end
  end

  def on_hash(hash, (name, *arguments))
    CALLS.keys.first(2).include?(name) ? hash.public_send(name, *arguments) : public_send(name, hash, *arguments)
  end

  def get_or_default(hash, key, default) = hash.fetch(key, default)

  def put(hash, key, value) = hash[key] = value

  def put_if_absent(hash, key, value) = hash.fetch(key) { put(hash, key, value) && nil }

  def get_and_set(hash, key, value) = hash[key].tap { hash[key] = value }

  def replace_if_exists(hash, key, value) = hash[key] && get_and_set(hash, key, value)

  def replace_pair(hash, key, old, value) = (hash[key] == old).tap { |same| hash[key] = value if same }

  def delete(hash, key) = hash.delete(key)

  def delete_pair(hash, key, old) = (hash[key] == old).tap { |same| hash.delete(key) if same }

  def increment(hash, key, by) = hash[key] = hash.fetch(key, 0) + by

  def compute(hash, key) = step(hash[key]).tap { |value| value ? hash[key] = value : hash.delete(key) }

  def compute_if_absent(hash, key) = hash[key] ||= step(nil)

  def fetch_or_store(hash, key) = compute_if_absent(hash, key)

  def compute_if_present(hash, key) = hash[key] && compute(hash, key)

  def merge_pair(hash, key, value) = hash[key] ? compute(hash, key) : put(hash, key, value)
end
