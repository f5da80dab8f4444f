# frozen_string_literal: true

RSpec.describe "examples/" do
  def output_of(name, *arguments) = ruby!("examples/#{name}.rb", *arguments).lines(chomp: true)

  it "has a worker pool" do
    expect(output_of("worker_pool")).to eq(["100 jobs add up to 5050",
                                            'job 100 failed: invalid value for Integer(): "two"'])
  end

  it "has a pipeline with back-pressure" do
    *totals, backlog = output_of("pipeline")
    expect(totals).to eq(["even: 250500", "odd: 250000"])
    expect(Integer(backlog[/\d+/])).to be <= 32
  end

  it "has a TCP server with a shared cache, counters and a pool" do
    *replies, counts, pooled = output_of("tcp_server")
    expect(replies).to eq(Array.new(6) { |number| "/HELLO/#{number}" } + (["/GOODBYE"] * 6))
    expect([counts, pooled]).to match(["12 requests took 7 queries", /connections: [1-3]\z/])
  end

  it "has the demo" do
    expect(output_of("demo", "2000"))
      .to match([/2000 orders/, /Holdfast.*receipt is right/, /Ractor#send.*receipt is right/, /times the rate/])
  end
end
