# frozen_string_literal: true

RSpec.describe Holdfast::Semaphore do
  let(:semaphore) { described_class.new(3) }

  it_behaves_like "a shareable container", 1

  it "takes all of the permits or none" do
    expect([semaphore.acquire, semaphore.try_acquire(3), semaphore.try_acquire(2), semaphore.try_acquire])
      .to eq([nil, false, true, false])
    expect { semaphore.acquire(timeout: 0) }.to raise_error(Holdfast::TimeoutError)
    expect([semaphore.release, semaphore.release(9), semaphore.available_permits]).to eq([nil, nil, 10])
    expect(semaphore.inspect).to eq("#<Holdfast::Semaphore available=10>")
  end

  it "holds permits for a block, and gives its result" do
    results = [semaphore.acquire(2) { semaphore.available_permits }, semaphore.try_acquire { :ran },
               semaphore.try_acquire(4) { :ran }, semaphore.try_acquire(4, 0.001) { :ran }]
    expect(results << semaphore.available_permits).to eq([1, :ran, nil, nil, 3])
  end

  it "releases after a block that raises, breaks or is killed" do
    expect { semaphore.acquire { raise IOError } }.to raise_error(IOError)
    semaphore.try_acquire(2) { break }
    asleep { semaphore.acquire(3) { sleep } }.kill.join
    expect(semaphore.available_permits).to eq(3)
  end

  it "can be drained, and reduced below zero" do
    expect([semaphore.drain_permits, semaphore.reduce_permits(2), semaphore.available_permits]).to eq([3, nil, -2])
    thread = asleep { semaphore.acquire { :served } }
    3.times { semaphore.release }
    expect(thread.value).to eq(:served)
  end

  it "serves a small request that waits behind a large one" do
    semaphore.drain_permits
    large, middling, small = [5, 2, 1].map { |permits| asleep { semaphore.acquire(permits) || permits } }
    expect([[1, small], [2, middling], [5, large]].map { |permits, thread| semaphore.release(permits) || thread.value })
      .to eq([1, 2, 5])
  end

  it "wakes as many as it releases" do
    semaphore.drain_permits
    threads = Array.new(3) { asleep { semaphore.acquire || :served } }
    semaphore.release(3)
    expect(threads.map(&:value)).to all(eq(:served))
  end

  %i[acquire try_acquire release reduce_permits].product([-1, nil, 1.5]) do |name, permits|
    it "refuses #{name}(#{permits.inspect})" do
      expect { semaphore.public_send(name, permits) }.to raise_error(ArgumentError, /expected/)
      expect(semaphore.available_permits).to eq(3)
    end
  end

  it "refuses to overflow" do
    expect { semaphore.release((2**63) - 1) }.to raise_error(RangeError)
    expect { described_class.new(-(2**63)).reduce_permits(1) }.to raise_error(RangeError)
    expect(semaphore.available_permits).to eq(3)
  end
end
