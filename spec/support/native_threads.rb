# frozen_string_literal: true

require_relative "../../tests/probe/build"

# For specs that drive native threads through the probe, a second gem in tests/probe.
module NativeThreads
  def self.included(group)
    # Not inside an example, whose deadline a first build could miss.
    group.before(:context) { require ProbeBuild.library }
  end

  # How a worker ended, and the parcel that it has.
  def finish(worker)
    wait_until { worker.done? }
    worker.outcome
  end

  def parcel(value) = Probe::Parcel.from_value(value)

  def native_push(handle, parcel, timeout = nil) = finish(handle.push(parcel, timeout)).first

  def native_pop(handle) = finish(handle.pop(nil)).last

  # What a native thread reads of a parcel, made into Ruby objects by way of its bytes alone.
  def native_view(parcel) = Probe::Parcel.from_bytes(parcel.bytes).value
end
