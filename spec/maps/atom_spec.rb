# frozen_string_literal: true

RSpec.describe Holdfast::Atom do
  let!(:atom) { described_class.new(0) }

  holder = Module.new do
    def self.build = Holdfast::Atom.new([])

    def self.store(atom, values) = atom.update { |old| old + values }

    def self.take(atom) = atom.swap([])

    def self.clear(atom) = atom.set([])
  end

  # The atom counts tickets, and each call takes one.
  call = Module.new do
    def self.build = Holdfast::Atom.new(0)

    def self.wait(atom, **timeout)
      atom.wait_until(**timeout) { |count| count.positive? && atom.compare_and_set(count, count - 1) } && :passed
    end

    def self.release(atom) = atom.update(&:succ)

    def self.result(_atom) = :passed

    def self.timed_out = nil

    def self.waiters(atom) = atom.num_waiting
  end

  it_behaves_like "a shareable container"
  it_behaves_like "a holder of objects", holder
  it_behaves_like "a call that waits", call

  it "holds nil at first, or a frozen copy of what it is given" do
    given = { hosts: [+"a"] }
    expect(described_class.new.value).to be_nil
    expect(described_class.new(given).get).to eq(given).and(satisfy { |value| Ractor.shareable?(value) })
    expect(given).not_to be_frozen
  end

  it "hands back the stored copy" do
    [-> { atom.set([1]) }, -> { atom.update { [2] } }, -> { atom.try_update { [3] } }, -> { atom.try_update! { [4] } }]
      .each { |write| expect(write.call).to be(atom.value).and be_frozen }
    expect([atom.get_and_set(5), atom.swap(6), atom.value]).to eq([[4], 5, 6])
  end

  it "compares by identity or eql?" do
    expect([atom.compare_and_set(0.0, 1), atom.compare_and_set(0, [1]), atom.compare_and_swap([1], Float::NAN),
            atom.compare_and_set(Float::NAN, 2**70), atom.compare_and_set(2**70, 3)]).to eq([false, *[true] * 4])
  end

  it "looks again when the value is replaced while eql? runs" do
    atom.value = Keys::Meddling.new(1)
    Thread.current[:on_eql] = -> { atom.value = :other }
    expect([atom.compare_and_set(Keys::Meddling.new(1), :lost), atom.value]).to eq([false, :other])
  end

  it "updates NaN" do
    atom.value = 0.0 / 0
    expect(atom.update { |value| value + 1 }).to be_nan
  end

  it "runs the block of update again if the value was replaced, and that of try_update once" do
    seen = []
    expect(atom.update { |value| (seen << value).one? ? atom.set(10) : value + 1 }).to eq(11)
    expect(atom.try_update { atom.set(20) + 1 }).to be_nil
    expect { atom.try_update! { atom.set(30) + 1 } }.to raise_error(Holdfast::ConcurrentUpdateError)
    expect([seen, atom.value]).to eq([[0, 10], 30])
  end

  it "is left as it was by an error" do
    expect { atom.value = [proc {}] }.to raise_error(TypeError, /Proc at \[0\]/)
    expect { atom.update { $stdout } }.to raise_error(TypeError)
    expect { atom.update { raise IOError } }.to raise_error(IOError)
    %i[update try_update wait_until].each { |name| expect { atom.public_send(name) }.to raise_error(LocalJumpError) }
    expect(atom.value).to eq(0)
  end

  it_in_child "loses no update among Ractors" do
    atom.value = { count: 0 }
    ractors = Array.new(4) do
      Ractor.new(atom) { |atom| Array.new(3000) { atom.update { |old| { count: old[:count] + 1 } }[:count] } }
    end
    expect(ractors.flat_map { |ractor| value_of(ractor) }.sort == [*1..12_000]).to be(true)
  end

  it "returns from wait_until the value that the block accepted, to every waiter" do
    waiters = Array.new(3) { asleep { atom.wait_until { |value| value == [2] } } }
    atom.value = [1]
    atom.value = [2]
    expect(waiters.map(&:value)).to all(be(atom.value))
  end

  # Before 3.3, the main thread goes over to a descriptor, which a child must not share with its parent.
  it_in_child "wakes a long wait in a child that a signal handler forked", if: RUBY_VERSION < "3.3" do
    borrowed = -> { ObjectSpace.each_object(IO).select { |io| !io.closed? && !io.autoclose? } }
    before = borrowed.call
    trap("USR1") do
      child = fork
      Thread.new { atom.value = child ? Process.wait2(child).last.exitstatus : :child }
    end
    background { wait_until { (borrowed.call - before).any? } && Process.kill("USR1", Process.pid) }
    outcome = atom.wait_until { |value| value != 0 }
    exit!(7) if outcome == :child
    expect(outcome).to eq(7)
  end

  it "times out though the value never stops changing" do
    expect(atom.wait_until(timeout: 0.01) { !atom.update(&:succ) }).to be_nil
  end

  it "doesn't hide an error in its value's inspect" do
    atom.value = Class.new { def inspect = raise(TypeError, "the value's own") }.new
    expect { atom.inspect }.to raise_error(TypeError, "the value's own")
  end

  it "has a short inspect, even if it holds itself" do
    expect(atom.inspect).to eq("#<Holdfast::Atom value=0>")
    expect(atom.tap { atom.set([atom]) }.inspect).to eq("#<Holdfast::Atom value=[#<Holdfast::Atom ...>]>")
    expect(atom.tap { atom.set("x" * 999) }.inspect.size).to be < 100
  end
end
