# frozen_string_literal: true

RSpec.describe "a seeded run of calls beside Ruby's own queue" do
  def outcome(queue, name, arguments, keywords)
    result = queue.public_send(name, *arguments, **keywords)
    result.equal?(queue) ? :self : result
  rescue ThreadError, ClosedQueueError, ArgumentError => e
    [e.class, e.message]
  end

  def calls_for(model, item, random)
    calls = [[:pop, [true]], [:size], [:empty?], [:closed?], [:num_waiting]]
    calls << [:pop] if model.closed? || !model.empty?
    calls << [:pop, [], { timeout: 0 }] if RUBY_VERSION >= "3.2"
    calls << [%i[clear clear clear close].sample(random:)] if random.rand(8).zero?
    calls + (model.respond_to?(:max) ? sized_calls_for(model, item, random) : [[:push, [item]]] * 3)
  end

  def sized_calls_for(model, item, random)
    calls = [[:push, [item, true]], [:push, [item, true]], [:max], [:max=, [random.rand(6)]]]
    calls << [:push, [item]] if model.closed? || model.size < model.max
    calls << [:push, [item], { timeout: 0 }] if RUBY_VERSION >= "3.2"
    calls
  end

  { Queue: [], SizedQueue: [3] }.each do |name, initial|
    it "gives the same results and errors as Thread::#{name}" do
      40.times do |seed|
        random = Random.new(seed)
        model, queue = [Thread, Holdfast].map { |owner| owner.const_get(name).new(*initial) }
        200.times do |step|
          method, arguments, keywords = calls_for(model, [step, nil, [step]].sample(random:), random).sample(random:)
          call = [method, arguments || [], keywords || {}]
          expect([seed, step, call, outcome(queue, *call)]).to eq([seed, step, call, outcome(model, *call)])
        end
      end
    end
  end
end
