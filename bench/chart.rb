# frozen_string_literal: true

# Draws the README's chart from the benchmark's table:  ruby bench/chart.rb docs/benchmarks.md > docs/speed.svg

# Each group's heading, and its rows.
SHOWN = {
  "Real payloads, from one Ractor to another" => [
    "job Hashes, Ractor to Ractor", "a Hash with a Time, fresh", "100 Structs with Times, fresh",
    "30 HTTP headers, fresh", "text-heavy JSON, fresh", "key-heavy JSON, fresh", "10,000 Floats, fresh",
    "a 64 KB String, fresh", "a 1 MB String, fresh"
  ],
  "A queue that is mostly idle" => ["idle round trip between two Ractors", "idle round trip, CPU for each message"],
  "The best case: small items at full load" => [
    "Integers, Ractor to Ractor", "Integers, push_all and pop_many by 128", "round trip between two Ractors"
  ],
  "Other work" => [
    "Executor#map, CPU-bound items of 1 ms or more",
    "push and pop on one thread", "full GC with 300,000 jobs waiting", "100 bytes, native thread to Ruby",
    "Counter#increment", "Map#[], Integer keys", "Map#[]=, String keys"
  ]
}.freeze
LEVEL = 470 # where a ratio of 1 is
DECADE = 110

table = ARGF.each_line.map { |line| line.split("|").map(&:strip) }
bars = SHOWN.flat_map { |heading, titles| [heading, *titles] }.each_with_index.map do |title, index|
  top = 40 + (24 * index)
  next %(<text x="10" y="#{top + 13}" font-weight="bold">#{title}</text>\n) if SHOWN.key?(title)

  row = table.find { |cells| cells[1] == title } or abort "the table has no row for #{title}"
  ratio = Float(row[5].delete_suffix("x"))
  left, right = [LEVEL, LEVEL + (DECADE * Math.log10(ratio)).round].minmax
  <<~SVG
    <text x="22" y="#{top + 13}">#{title} <tspan fill="#777">· #{row[4]}</tspan></text>
    <rect x="#{left}" y="#{top}" width="#{right - left}" height="17" fill="#{ratio < 1 ? "#c8553d" : "#2a7f62"}"/>
    <text x="#{right + 6}" y="#{top + 13}">#{ratio.round(ratio < 10 ? 2 : 0)}×</text>
  SVG
end

height = 50 + (24 * bars.size)
puts <<~SVG
  <svg xmlns="http://www.w3.org/2000/svg" width="800" height="#{height}" font-family="sans-serif" font-size="13">
  <rect width="800" height="#{height}" fill="white"/>
  <text x="10" y="22" font-weight="bold">Holdfast's speed as a multiple of its peer's (logarithmic)</text>
  #{bars.join}<path d="M#{LEVEL} 34V#{height - 10}" stroke="#555"/>
  </svg>
SVG
