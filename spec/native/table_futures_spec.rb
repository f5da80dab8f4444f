# frozen_string_literal: true

RSpec.describe "the futures of holdfast.h" do
  include NativeThreads

  before(:context) do
    require ProbeBuild.c_library
    CProbe.load
  end

  ok, timeout, _closed, bad_parcel, has_gvl, too_late, rejected, cancelled = *0..7
  null = 0

  let(:future) { Holdfast::Future.new }
  let!(:handle) { CProbe.open_future(future) }

  after { CProbe.release_future(handle) }

  it "is fulfilled once, with valid bytes" do
    expect([CProbe.fulfill(handle, "\x91"), CProbe.fulfill(handle, "\x91\x07")]).to eq([bad_parcel, ok])
    expect([CProbe.fulfill(handle, "\x01"), CProbe.reject(handle, "no"), CProbe.cancel(handle)]).to all(eq(too_late))
    expect(future.value).to eq([7])
  end

  it "is rejected with a message, whatever its bytes" do
    CProbe.reject(handle, "bad \xFF")
    expect { future.value }.to raise_error(Holdfast::Error, "bad \uFFFD")
  end

  it "gives Ruby's value, and doesn't wait for it with the GVL" do
    expect([CProbe.wait(handle, 0), CProbe.wait(handle, 1)]).to eq([[timeout, null], [has_gvl, null]])
    future.fulfill([+"done"])
    status, parcel = CProbe.wait(handle, 1)
    expect([status, CProbe.into_value(parcel)]).to eq([ok, ["done"]])
  end

  it "gives Ruby's error" do
    future.reject(IOError.new("gone"))
    status, parcel = CProbe.wait(handle, 0)
    expect([status, CProbe.into_value(parcel)]).to match([rejected, have_attributes(class: IOError, message: "gone")])
  end

  it "is made in C, and outlives its handle" do
    made = CProbe.open_future(nil)
    expect([CProbe.cancel(made), CProbe.wait(made, 0)]).to eq([ok, [cancelled, null]])
    expect(CProbe.release_future(made)).to be_an_instance_of(Holdfast::Future).and be_cancelled
  end
end
