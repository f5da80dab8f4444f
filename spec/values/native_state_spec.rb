# frozen_string_literal: true

require "digest"
require "stringio"

# The differential spec covers what these copies answer.
RSpec.describe "an item whose state is in C" do
  let(:queue) { Holdfast::Queue.new }

  describe "a Time" do
    it_in_child "keeps its zone's rules, and what it had worked out under an earlier TZ" do
      ENV["TZ"] = "America/New_York"
      copy = through_queue(winter = Time.local(2026, 1, 15).tap(&:zone))
      expect((copy + (180 * 86_400))).to have_attributes(utc_offset: -4 * 3600, dst?: true)
      ENV["TZ"] = "Asia/Tokyo"
      expect(through_queue(winter)).to have_attributes(hour: 0, zone: "EST")
    end

    it "is refused if its zone can't be copied, or if it has methods of its own" do
      zone = Struct.new(:rule) { %i[utc_to_local local_to_utc].each { |way| define_method(way) { _1 } } }.new(proc {})
      expect { queue << [Time.at(0, in: zone)] }.to raise_error(TypeError, /Proc at \[0\]\.zone\.rule /)
      expect { queue << Time.now.tap { |time| def time.own = 1 } }.to raise_error(TypeError, /singleton methods/)
    end

    it_in_child "shares one copy of a TZInfo zone's rules, and leaves the program's alone",
                if: Gem.find_files("logger").any? do
      %w[objspace tzinfo].each { |feature| require feature }
      zone = TZInfo::Timezone.get("Europe/Paris")
      100.times { queue << Time.at(1_768_000_000, in: zone) }
      expect(ObjectSpace.memsize_of(queue)).to be < 100 * 1000
      expect(in_ractor(queue) { |queue| (queue.pop + (180 * 86_400)).utc_offset }).to eq(7200)
      expect(zone.period_for(Time.at(1_768_000_000)).start_transition).not_to be_frozen
    end

    it "goes through a hook that its subclass defines" do
      loading = Class.new(Time) { def self._load(_) = :loaded }
      dumping = Class.new(Time) { def _dump(_) = Time.at(5).__send__(:_dump) }
      expect(through_queue([loading.at(1), dumping.at(1)])).to eq([:loaded, Time.at(5)])
    end

    it_in_child "keeps a new zone alive when the Time has grown old before it gets it" do
      young = Struct.new(:payload) do
        %i[utc_to_local local_to_utc].each { |way| define_method(way) { _1 } }
        def _dump(_) = ""
        def self._load(_) = 4.times { GC.start }.then { new(+"young") }
      end
      copy = nil
      off_stack { copy = through_queue(Time.at(0, in: young.new)) }
      GC.verify_internal_consistency
      GC.start(full_mark: false)
      expect(copy.zone.payload).to eq("young")
    end
  end

  describe "a MatchData" do
    it "has a Regexp of its own, unless that is shareable" do
      regexp = Class.new(Regexp).new("a")
      copied_regexp, copy, literal = through_queue([regexp, regexp.match("a"), /b/.match("b")])
      expect(copy.regexp).to be(copied_regexp).and eq(regexp)
      expect([copied_regexp.equal?(regexp), regexp.frozen?, literal.regexp]).to eq([false, false, /b/])
    end

    it "keeps its text when a hook would give it a shorter String" do
      text = Class.new(String) do
        def marshal_dump = nil
        def marshal_load(_) = nil
      end
      match = /end/.match(with_ivars(text.new("#{"x" * 5000}end"), note: []).freeze)
      expect(through_queue(match)).to have_attributes(to_s: "end", pre_match: "x" * 5000)
    end
  end

  describe "a half-fed Digest" do
    let(:whole) { Digest::SHA256.hexdigest("half more") }

    it "is as it was at the push, for each reader" do
      queue << (digest = Digest::SHA256.new << "half")
      digest << " changed"
      expect([queue.peek, queue.peek, queue.pop].map { |copy| (copy << " more").hexdigest }).to all(eq(whole))
    end

    it "runs no initialize_copy that is written in Ruby" do
      kind = Class.new(Digest::SHA256) { def initialize_copy(_) = raise("it was shown the snapshot") }
      expect((through_queue(kind.new << "half") << " more").hexdigest!).to eq(whole)
    end

    it_in_child "outlives its Ractor's collections, that Ractor, and compaction" do
      Digest::SHA256.name
      in_ractor(queue) do |queue|
        200.times { queue << (Digest::SHA256.new << "half") }
        # From Ruby 4.1 only allocating starts a collection of this Ractor alone.
        count = GC.count
        Array.new(1000) { Digest::SHA256.new } until GC.count > count + 3
      end
      collect
      compact
      expect(drain(queue).map { |copy| (copy << " more").hexdigest }).to eq([whole] * 200)
    end
  end

  it "is refused and left working if its class is unknown, since its dup may harm it" do
    require "zlib"
    text = Random.new(1).bytes(200_000)
    deflate = Zlib::Deflate.new << text
    expect { queue << deflate }.to raise_error(TypeError, /can't copy Zlib::Deflate/)
    expect(Zlib::Inflate.inflate((deflate << "more").finish) == "#{text}more").to be(true)
  end

  it_in_child "passes the GC's own check while it waits" do
    queue << Digest::MD5.new << File.stat(__FILE__)
    GC.verify_internal_consistency
    expect(queue.size).to eq(2)
  end

  it "may be a Regexp that holds its own MatchData" do
    regexp = Class.new(Regexp).new("a")
    copy = through_queue(with_ivars(regexp, last: regexp.match("a")))
    expect(copy.instance_variable_get(:@last).regexp).to be(copy)
  end

  it "is refused if it is a StringIO, whose dup would share its position" do
    expect { queue << StringIO.new("frozen") }.to raise_error(TypeError, /can't copy StringIO/)
  end
end
