# frozen_string_literal: true

# What holds while a block of a Map or a Cache runs. `map` is an empty one, with room to spare.
RSpec.shared_examples "a map whose blocks hold one key" do
  include_context "with a key being computed"

  writes = { "[]=": [2], put: [2], put_if_absent: [2], get_and_set: [2], replace_if_exists: [2], replace_pair: [1, 2],
             delete: [], delete_pair: [1], increment: [], compute: [], compute_if_present: [], merge_pair: [2] }

  it "lets reads see the old value, and other keys be written" do
    map[:key] = 1
    computing(:key) && computing(:absent)
    expect([map[:key], map.fetch(:key), map.compute_if_absent(:key) { 0 }, map[:absent]]).to eq([1, 1, 1, nil])
    expect([map.to_h, map.size, map.key?(:absent)]).to eq([{ key: 1 }, 1, false])
    expect(Array.new(4000) { |key| map.compute(key, timeout: 0) { key } }).to eq([*0...4000])
    2.times { gate << :new }
    wait_until { map[:key] == :new && map[:absent] == :new }
  end

  writes.each do |name, arguments|
    it "makes #{name} wait, and then work on the new value" do
      computing(:key)
      writer = asleep { map.public_send(name, :key, *arguments) { |old| old + 1 } }
      gate << 1
      writer.join
      expect(map[:key]).to eq({ put_if_absent: 1, delete: nil, delete_pair: nil }.fetch(name, 2))
    end

    it "refuses #{name} on the key inside its own block" do
      map[:key] = 1
      expect { map.compute(:key) { map.public_send(name, :key, *arguments) { 3 } } }.to raise_error(ThreadError)
      expect(map.increment(:key, timeout: 0)).to eq(2)
    end
  end

  it "computes other keys from a block" do
    fibonacci = ->(n) { map.compute_if_absent(n) { n < 2 ? n : fibonacci[n - 1] + fibonacci[n - 2] } }
    expect(fibonacci[100]).to eq(354_224_848_179_261_915_075)
    expect { map.compute_if_absent(:a) { map.compute_if_absent(:a) { 1 } } }.to raise_error(ThreadError)
  end

  it_in_child "frees every key when such recursion overflows the stack" do
    depth = 0
    endless = -> { map.compute_if_absent(depth += 1) { endless.call } }
    [endless, -> { Fiber.new(&endless).resume }, -> { background(&endless).join }].each do |run|
      expect(&run).to raise_error(SystemStackError)
    end
    expect((1..depth).sum { |key| map.increment(key, timeout: 0) }).to eq(depth)
  end

  {
    raises: ->(map, key) { loop { map.compute(key) { raise StopIteration } } },
    throws: ->(map, key) { catch(:out) { map.compute(key) { throw :out } } },
    returns: ->(map, key) { map.compute(key) { return } },
    breaks: ->(map, key) { map.compute(key) { break } },
    "is killed": ->(map, key) { Thread.new { map.compute(key) { Thread.current.kill } }.join }
  }.each do |ending, run|
    it "leaves the entry unchanged and free when the block #{ending}" do
      map[:present] = 1
      %i[present absent].each { |key| run.call(map, key) }
      expect([map.to_h, map.size]).to eq([{ present: 1 }, 1])
      expect(%i[present absent].map { |key| map.increment(key, timeout: 0) }).to eq([2, 1])
    end
  end

  it "runs one block for all who ask for a missing key, even if its value is deleted at once" do
    first = background { map.compute_if_absent(:key) { gate.pop }.tap { map.delete(:key) } }
    wait_until { gate.num_waiting == 1 }
    askers = Array.new(5) { asleep { map.fetch_or_store(:key) { raise "a second block ran" } } }
    gate << [+"value"]
    expect(askers.map(&:value)).to all(map.stats.key?(:bytes) ? eq(first.value) : be(first.value))
  end

  it_in_child "keeps a block's value alive for an asker, though it is deleted before the asker runs" do
    holder = Fiber.new { map.compute(:key) { Fiber.yield || frozen_text(80) } && nil }.tap(&:resume)
    asker = asleep { map.compute_if_absent(:key) { :own } }
    wake_and_hold_gvl { holder.resume || off_stack { map.delete(:key) } || GC.start || overwrite_garbage }
    expect(asker.value).to eq(frozen_text(80))
  end

  it "has the next asker run its block when the first fails" do
    first = computing(:key)
    second = asleep { map.compute_if_absent(:key) { :second } }
    first.kill
    expect(second.value).to be(:second)
  end

  it_in_child "runs one block for each key that many Ractors ask for" do
    ractors = Array.new(4) do
      Ractor.new(map) { |map| Array.new(3000) { |key| map.compute_if_absent(key) { map.increment(:runs) } } }
    end
    expect(ractors.map { |ractor| value_of(ractor) }.uniq.size).to eq(1)
    expect(map[:runs]).to eq(3000)
  end

  it "writes the key that it was given, though the String changes while it waits" do
    key = +"key"
    computing(key)
    writer = asleep { map[key] = 2 }
    key << " changed"
    gate << nil
    writer.join
    expect([map.to_h, map["key"]]).to eq([{ "key" => 2 }, 2])
  end

  [2, 5].each do |count|
    it "refuses just one of #{count} blocks that wait for each other's keys, across maps" do
      maps = [map, Holdfast::Map.new]
      threads = Array.new(count) do |key|
        following = (key + 1) % count
        asleep do
          maps[key % 2].compute(key) { gate.pop && maps[following % 2].put(following, 0) }
        rescue ThreadError => e
          e.message
        end
      end
      count.times { gate << true }
      expect(threads.map(&:value)).to contain_exactly(*[0] * (count - 1), /waiting for each other's keys/)
    end
  end

  # An Enumerator's `next` runs in a fiber, whose wait stops the block that called it.
  [%i[plain nested], %i[nested plain], %i[nested nested]].each do |kinds|
    it "refuses a cycle in which a block waits in another fiber of its thread (#{kinds.join(", then ")})" do
      gates = Array.new(2) { Holdfast::Queue.new }
      threads = kinds.each_with_index.map do |kind, key|
        write = -> { map.put(1 - key, 0, timeout: Waiting::PATIENCE) }
        asleep do
          map.compute(key) { gates[key].pop && (kind == :nested ? Fiber.new { write.call }.resume : write.call) }
        rescue ThreadError => e
          e.message
        end
      end
      gates.zip(threads) { |own, thread| own.push(true) && wait_until { own.empty? && thread.stop? } }
      expect(threads.map(&:value)).to contain_exactly(0, /waiting for each other's keys/)
    end
  end

  { compute: [], compute_if_present: [], merge_pair: [0] }.each do |name, arguments|
    it "serves a writer though another thread calls #{name} on the key again and again" do
      map[:key] = 0
      background { loop { map.public_send(name, :key, *arguments) { |old| sleep(0.002) && (old + 1) } } }
      wait_until { map[:key].positive? }
      5.times { expect(map.increment(:key, timeout: Waiting::PATIENCE)).to be_positive }
    end
  end

  it "serves a writer though another thread fails to compute the key again and again" do
    background { loop { catch(:out) { map.compute_if_absent(:key) { sleep(0.002) && throw(:out) } } } }
      .then { |thread| wait_until { thread.stop? } }
    expect(map.increment(:key, timeout: Waiting::PATIENCE)).to eq(1)
  end

  it "sees no cycle in a wait that has ended" do
    map.compute(:a) do
      waiter = background do
        map.compute(:b) do
          map.delete(:a, timeout: 0.001)
        rescue Holdfast::TimeoutError
          gate.pop
        end
      end
      wait_until { gate.num_waiting == 1 }
      expect { map.delete(:b, timeout: 0.001) }.to raise_error(Holdfast::TimeoutError)
      waiter.kill.join && nil
    end
  end

  it "refuses to wait for a fiber that the wait would keep from running" do
    fiber = Fiber.new { map.compute(:key) { Fiber.yield } }.tap(&:resume)
    expect { map[:key] = 1 }.to raise_error(ThreadError, /another fiber/)
    expect(fiber.resume(2)).to eq(2)
  end

  it "clears without waiting, and drops what was being computed" do
    map[:key] = :old
    computer = computing(:key)
    asker = map.clear && asleep { map.compute_if_absent(:key) { :fresh } }
    gate << :stale
    expect([computer.value, asker.value, map.to_h]).to eq([:stale, :fresh, { key: :fresh }])
  end

  it "stores the result of a block that clears the map itself" do
    map[:other] = map[:key] = 1
    map.compute(:key) { map.clear.size }
    expect([map.to_h, map.size]).to eq([{ key: 0 }, 1])
  end

  describe "a fiber that is abandoned in its block" do
    def abandon(*keys) = keys.each { |key| Fiber.new { map.compute(key) { Fiber.yield } }.resume }

    it "frees the key when its thread ends" do
      map[:key] = 1
      thread = asleep { abandon(:key) && gate.pop }
      writers = Array.new(3) { asleep { map.increment(:key) } }
      thread.kill
      expect(writers.map(&:value)).to contain_exactly(2, 3, 4)
    end

    it_in_child "frees the key when its Ractor ends" do
      in_ractor(map) { |map| Fiber.new { map.compute(:key) { Fiber.yield } }.resume }
      expect(map.increment(:key)).to eq(1)
    end

    it_in_child "frees the key when it is collected" do
      asleep { off_stack { abandon(*0...20) } || gate.pop }
      writers = Array.new(20) { |key| background { map.increment(key) } }
      wait_until { collect && writers.count(&:alive?) < 5 }
      expect(writers.reject(&:alive?).map(&:value)).to all(eq(1))
    end

    it_in_child "leaves no key behind, though nobody writes it again" do
      alive = survivors do |track|
        100.times { |round| Thread.new { abandon(*Array.new(10) { track[frozen_text((round * 10) + _1)] }) }.join }
      end
      expect(alive).to be < 100
    end
  end
end

RSpec.shared_context "with a key being computed" do
  let(:gate) { Holdfast::Queue.new }

  # A thread whose block holds the key until it gets its result from the gate.
  def computing(key)
    waiting = gate.num_waiting
    background { map.compute(key) { gate.pop } }.tap { wait_until { gate.num_waiting > waiting } }
  end
end
