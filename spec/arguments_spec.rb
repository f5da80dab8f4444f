# frozen_string_literal: true

RSpec.describe "the arguments that the classes have in common" do
  describe "keywords that stand in for a Hash" do
    it "stay in the item, and warn once for each line with both ways to write it" do
      queue = Holdfast::PriorityQueue.new
      warning = "#{__FILE__}:#{__LINE__ + 2}: warning: delay: went into the Hash argument; write " \
                "`{ id: ..., delay: ... }` to keep it so, or `{ id: ... }, delay: ...` to give the option\n"
      expect { 3.times { queue.push(id: 1, delay: 60) } }.to output(warning).to_stderr
      expect { queue.push(id: 1, delay: 60) }.to output(/:#{__LINE__}: warning/).to_stderr
      expect(queue.pop_many(9, timeout: 0)).to eq([{ id: 1, delay: 60 }] * 4)
    end

    it "warn for every option of every call" do
      map = Holdfast::Map.new
      [-> { Holdfast::Queue.new.push(id: 1, move: true) },
       -> { Holdfast::SizedQueue.new(1).enq(id: 1, timeout: 1) },
       -> { Holdfast::PriorityQueue.new.push("id" => 1, priority: nil) },
       -> { Holdfast::Queue.new.push_all(timeout: 1) },
       -> { map.put(:key, timeout: 1) },
       -> { map.delete(id: 1, timeout: 1) }].each do |call|
        expect(&call).to output(/:#{call.source_location.last}: warning: \w+: went into the Hash/).to_stderr
      end
      expect(map[:key]).to eq(timeout: 1)
    end

    it "don't warn when the call is plain" do
      expect do
        Holdfast::PriorityQueue.new.push(id: 1).push({ id: 1, delay: 60 }).push({ id: 1 }, delay: 60)
        Holdfast::Queue.new.push(id: 1, delay: 60)
      end.not_to output.to_stderr
    end

    it "warn once among all Ractors, and not under -W0" do
      script = <<~RUBY
        def push = Holdfast::Queue.new.push(id: 1, move: true)
        Array.new(3) { Ractor.new { push } }.each { |it| it.respond_to?(:value) ? it.value : it.take }
        push
      RUBY
      expect(ruby!("-rholdfast", "-e", script).lines).to match([/\A-e:1: warning: move:/])
      expect(ruby!("-W0", "-rholdfast", "-e", script)).to eq("")
    end
  end

  describe "timeout:" do
    monitor = Holdfast::Monitor.new
    { "Latch#wait" => ->(*args, **options) { Holdfast::Latch.new.wait(*args, **options) },
      "Condition#wait" => ->(*args, **options) { monitor.synchronize { monitor.new_cond.wait(*args, **options) } },
      "Semaphore#try_acquire" => ->(*args, **options) { Holdfast::Semaphore.new(0).try_acquire(1, *args, **options) } }
      .each do |name, wait|
      it "takes the place of the argument of #{name}" do
        expect(seconds_taken { expect(wait.call(timeout: 0.02)).to be(false) }).to be >= 0.02
        expect { wait.call(1, timeout: 1) }.to raise_error(ArgumentError, /not both/)
        expect { wait.call(timout: 1) }.to raise_error(ArgumentError, /unknown keyword: :timout/)
      end
    end

    it "needs no count before it in try_acquire" do
      semaphore = Holdfast::Semaphore.new(1)
      expect([semaphore.try_acquire(timeout: 0), semaphore.try_acquire(timeout: nil)]).to eq([true, false])
    end
  end

  describe "a length of time" do
    # All that `sleep` asks for.
    interval = Struct.new(:seconds) { def divmod(unit) = seconds.divmod(unit) }
    brief = interval.new(0.02)
    pool = ->(**options) { nil.instance_exec { Holdfast::Pool.new(per_ractor: 1, **options) { [] } }.tap(&:checkout) }
    monitor = Holdfast::Monitor.new

    { "a delay" => -> { Holdfast::PriorityQueue.new.push(1, delay: brief).pop },
      "a timeout" => -> { Holdfast::Queue.new.pop(timeout: brief) },
      "a condition's timeout" => -> { monitor.synchronize { monitor.new_cond.wait_until(timeout: brief) { false } } },
      "a pool's timeout" => -> { pool.call(timeout: brief).tap { |it| Fiber.new { it.checkout }.resume } } }
      .each do |name, wait|
      it "is anything that sleep takes, as #{name}" do
        taken = seconds_taken do
          wait.call
        rescue Holdfast::TimeoutError
          nil
        end
        expect(taken).to be >= 0.02
      end
    end

    it "is anything that sleep takes, as a ttl or an idle time" do
      expect(Holdfast::Cache.new(1, ttl: interval.new(3/2r)).ttl).to eq(1.5)
      expect(pool.call.tap(&:checkin).tap { |it| it.reap(idle_seconds: interval.new(60)) { nil } }.idle).to eq(1)
    end

    it "is no limit in wait_until if it is NaN, and is no Time as a delay" do
      answers = [false, true]
      condition = monitor.new_cond
      thread = asleep { monitor.synchronize { condition.wait_until(timeout: Float::NAN) { answers.shift } } }
      monitor.synchronize { condition.signal }
      expect(thread.value).to be_nil
      expect { Holdfast::PriorityQueue.new.push(1, delay: Time.now) }.to raise_error(TypeError)
    end

    # A Ruby that was built without its bundled gems has no logger, which Active Support needs.
    it_in_child "may be Active Support's", if: Gem.find_files("logger").any? do
      %w[logger active_support active_support/core_ext/numeric/time].each { |feature| require feature }
      queue = Holdfast::PriorityQueue.new.push(:later, delay: 5.minutes).push(:now, delay: -1.second)
      expect([queue.pop, queue.pop(timeout: 0.01.seconds), queue.size]).to eq([:now, nil, 1])
      expect(Holdfast::Cache.new(1, ttl: 5.minutes).ttl).to eq(300)
    end
  end

  it "refuses a queue's first items in the words of Thread::Queue" do
    converters = ["text", nil, 1].map { |result| Struct.new(:to_a).new(result) } # rubocop:disable Lint/StructNewOverride
    [*converters, true, 1.5, BasicObject.new].each do |items|
      expected = begin
        Thread::Queue.new(items)
      rescue TypeError => e
        e.message
      end
      expect { Holdfast::Queue.new(items) }.to raise_error(TypeError, expected)
    end
  end
end
