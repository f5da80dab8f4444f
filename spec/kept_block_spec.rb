# frozen_string_literal: true

RSpec.describe "a block that is kept for other Ractors" do
  keepers = { "Pool" => ->(block) { Holdfast::Pool.new(&block).checkout },
              "Map" => ->(block) { Holdfast::Map.new(&block)[:missing] } }

  before { @url = "db://" }

  keepers.each do |name, keep|
    describe "by a #{name}" do
      it "is refused if it uses an instance variable of the self that it would lose, wherever that is" do
        [proc { @url }, proc { [1].map { [2].map { @url } } }, proc { |_, _, url = @url| url }, proc { -> { @url } },
         proc { defined?(@url) }, proc { @url ||= 1 }, proc { /#{@url}/o },
         proc { Class.new { nil } && [1].map { @url } },
         proc { Integer("") rescue @url }].each do |block| # rubocop:disable Style/RescueModifier
          expect { keep.call(block) }.to raise_error(Ractor::IsolationError, /uses @url, since its self/)
        end
      end

      it "may use the instance variables of other objects", if: RUBY_VERSION >= "4" do
        blocks = [proc { Object.new.instance_eval { @own = 1 } }, proc { Class.new { @own = 1 }.then { 1 } },
                  proc { Class.new { def own = @own ||= 1 }.new.own }, proc { %i[getinstancevariable @url].size - 1 }]
        expect(blocks.map(&keep)).to all(eq(1))
      end

      it "may use those of a shareable self" do
        settings = Object.new.tap { |object| object.instance_variable_set(:@url, "db://") }.freeze
        expect(keep.call(settings.instance_eval { proc { @url } })).to eq("db://")
      end

      it "names a local that it can't capture, and says what to write" do
        block = nil.instance_exec([]) { |rows| proc { rows } }
        expect { keep.call(block) }.to raise_error(Ractor::IsolationError, /(new|make_shareable)\(rows/)
        block = nil.instance_exec(0) { |total| proc { total += 1 } }
        expect { keep.call(block) }.to raise_error(/can't assign to total: .*Counter/)
      end
    end
  end

  describe "that matches a Regexp" do
    # Each call matches, waits until another has matched too, and then reads its own match.
    matchers = Module.new do
      def self.build(both, texts)
        "the method has a match of its own".match(/(own)/)
        proc { |*| texts.pop.match(/(\d)/) && (both.count_down || both.wait) && Regexp.last_match(1) }
      end
    end

    { "a Pool" => ->(block) { Holdfast::Pool.new(&block) },
      "a Pool with arguments" => ->(block) { Holdfast::Pool.new(1, &block) },
      "a Map" => ->(block) { Holdfast::Map.new(&block) } }.each do |name, keep|
      it_in_child "has its own match in each Ractor, as the block of #{name}" do
        keeper = keep.call(matchers.build(Holdfast::Latch.new(2), Holdfast::Queue.new(%w[1 2])))
        ractors = Array.new(2) { Ractor.new(keeper) { |it| it.is_a?(Holdfast::Map) ? it[:missing] : it.checkout } }
        expect(ractors.map { |ractor| value_of(ractor) }).to contain_exactly("1", "2")
      end
    end

    it_in_child "has its own match in each job and in each item" do
      executor = Holdfast::Executor.new(2)
      jobs, shared, items = Array.new(3) { matchers.build(Holdfast::Latch.new(2), Holdfast::Queue.new(%w[1 2])) }
      results = [jobs, Ractor.make_shareable(shared)].map { |job| Array.new(2) { executor.submit(&job) }.map(&:value) }
      expect([*results, executor.map(1..2, &items)]).to all(contain_exactly("1", "2"))
    end
  end

  describe "with the arguments of Pool.new" do
    it "is the form that the error shows" do
      expect { Holdfast::Pool.new { @url } }.to raise_error(/`Holdfast::Pool.new\(@url\) { \|url\| ... }`/)
    end

    it_in_child "gives each build its own copy, as they were at the start" do
      settings = { hosts: [+"a"] }
      pool = nil.instance_exec { Holdfast::Pool.new(settings, 2, per_ractor: 2) { |it, more| it[:hosts] << more } }
      settings[:hosts].clear
      builds = [pool.checkout, Fiber.new { pool.checkout }.resume, in_ractor(pool, &proc { |pool| pool.checkout.dup })]
      expect(builds).to all(eq(["a", 2]))
      expect(builds.first).not_to be(builds[1])
    end

    it "passes one Array as one argument to a lambda or to a block with one parameter" do
      blocks = nil.instance_exec { [proc { |list| list }, ->(list) { list }] }
      expect(blocks.map { |block| Holdfast::Pool.new([1, 2], &block).checkout }).to all(eq([1, 2]))
    end

    it "refuses an argument that can't be copied, at once" do
      expect { nil.instance_exec { Holdfast::Pool.new(proc {}) { nil } } }.to raise_error(TypeError, /Proc/)
    end
  end

  it "keeps the value that it captured, after a console has assigned to the local" do
    limit = 1
    map = nil.instance_exec { Holdfast::Map.new { limit } }
    binding.eval("limit = 2", __FILE__, __LINE__)
    expect([map[:missing], limit]).to eq([1, 2])
  end
end
