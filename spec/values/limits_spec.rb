# frozen_string_literal: true

RSpec.describe "the limits" do
  # Runs the code with half a gigabyte to spare, and ten seconds of CPU.
  def outcome_of(setup, code = "queue << item")
    ruby!("-rholdfast", "-e", <<~RUBY)
      queue = Holdfast::Queue.new << :before
      item = (#{setup})
      used = Integer(File.read("/proc/self/statm")[/\\d+/]) * 4096 if File.exist?("/proc/self/statm")
      Process.setrlimit(:AS, used + (512 << 20)) if used
      Process.setrlimit(:CPU, Process.clock_gettime(Process::CLOCK_PROCESS_CPUTIME_ID).ceil + 10)
      begin
        #{code}
      rescue ArgumentError, NoMemoryError => e
        print e.class, ": ", e.message, "; "
      end
      print (queue << [+"after"]).to_a
    RUBY
  end

  intact = '[:before, ["after"]]'
  capped = File.exist?("/proc/self/statm")

  it "refuses a copy of over 2 GiB before making it" do
    expect(outcome_of('["\0" * (2 << 30)]'))
      .to match(/\AArgumentError: can't copy more than 2 GiB.*make_shareable.*; #{Regexp.escape(intact)}\z/)
  end

  it "passes a shareable String of that size" do
    expect(outcome_of('[("\0" * (2 << 30)).freeze]', "print Holdfast::Queue.new.push(item).pop.first.size"))
      .to eq("#{2 << 30}#{intact}")
  end

  {
    "Strings that share their memory" => '("x" * (1 << 20)).then { |text| Array.new(10_000) { text.dup } }',
    "Arrays that share their memory" => "([1 << 60] * (1 << 20)).then { |list| Array.new(10_000) { list.dup } }",
    "a long String" => '"\0" * (600 << 20)',
    "a long Array" => "Array.new(80 << 20, 1.5)"
  }.each do |kind, setup|
    it "raises NoMemoryError if there is no memory to copy #{kind}", if: capped do
      expect(outcome_of(setup)).to eq("NoMemoryError: failed to allocate memory; #{intact}")
    end
  end

  it "lets one select wait on ten thousand queues" do
    queues = Array.new(10_000) { Holdfast::Queue.new }
    selector = asleep { Holdfast.select(*queues) }
    queues.last << :item
    expect(selector.value).to eq([queues.last, :item])
  end
end
