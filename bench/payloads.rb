# frozen_string_literal: true

require "date"
require "json"
require "set"

# Generated data in the shapes that applications send. Each lambda makes a new payload.
module Payloads
  Reading = Struct.new(:sensor, :value, :at)

  random = Random.new(1)
  word = -> { Array.new(random.rand(3..10)) { random.rand(97..122).chr }.join.force_encoding("UTF-8") }
  sentence = ->(words) { Array.new(words) { word.call }.join(" ") }

  words = Array.new(1000) { word.call.freeze }
  headers = Array.new(30) { [-"x-#{word.call}-#{word.call}", sentence.call(4).freeze] }.to_h
  floats = Array.new(10_000) { random.rand }

  # Posts with their authors, an event catalogue, and the outline of a country.
  posts = Array.new(600) do |id|
    { id:, text: sentence.call(70), url: "https://example.com/#{word.call}", lang: "en", tags: Array.new(3) do
                                                                                                 word.call
                                                                                               end,
      author: { id: random.rand(10**9), name: sentence.call(2), about: sentence.call(40), verified: id.even? } }
  end
  fields = Array.new(40) { word.call }
  events = Array.new(2500) do |id|
    prices = Array.new(3) { fields.last(3).to_h { |field| [field, random.rand(10_000)] } }
    [(10**8) + id, fields[id % 4 * 8, 12].to_h { |field| [field, [nil, true, id].sample(random:)] }.merge(prices:)]
  end
  rings = Array.new(100) { Array.new(500) { [random.rand(-180.0..180.0), random.rand(-90.0..90.0)] } }
  documents = { "text" => { posts: }, "key" => { events: events.to_h }, "number" => { type: "Polygon", rings: } }

  ALL = {
    "a 1 MB String" => -> { "x" * (1 << 20) },
    "a frozen 1 MB String" => -> { ("x" * (1 << 20)).freeze },
    "a 64 KB String" => -> { "x" * (64 << 10) },
    "a 4 KB String" => -> { "x" * (4 << 10) },
    "10,000 Integers" => -> { Array.new(10_000) { |number| number * 1001 } },
    "10,000 Floats" => -> { floats + [] },
    "a Hash with a Time" => -> { { id: 1, event: +"signup", at: Time.now } },
    "a Hash with a Date" => -> { { id: 1, event: +"signup", on: Date.new(2026, 1, 15) } },
    "100 Structs with Times" => -> { Array.new(100) { |sensor| Reading.new(sensor, 20.5, Time.now) } },
    "a Set of 100" => -> { Set.new(1..100) },
    "1,000 words" => -> { words.map(&:dup) },
    "30 HTTP headers" => -> { headers.transform_values(&:dup) },
    **documents.to_h do |kind, document|
      text = JSON.generate(document)
      ["#{kind}-heavy JSON", -> { JSON.parse(text) }]
    end
  }.freeze
end
