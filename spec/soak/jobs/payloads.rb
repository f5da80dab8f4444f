# frozen_string_literal: true

require "date"
require "set"
require_relative "../ledger"

module Soak
  # What applications really send goes through a queue and through futures, while both sides write to their own
  # copies. Some of it can't be rebuilt at first, and comes round again as a parcel.
  class Payloads < Job
    Event = Struct.new(:number, :at, :day)
    SIZES = [0, 700, 5000, 70_000, 300_000].freeze

    # Every other load fails, in whichever Ractor it runs.
    Brittle = Struct.new(:loads) do
      def marshal_dump = loads

      def marshal_load(loads)
        raise IOError, "not this time" if loads.increment.odd?
      end
    end

    def initialize
      super
      @ledger = Ledger.new
      @queue = Holdfast::SizedQueue.new(8)
      @dead_letters = Holdfast::Queue.new
      @latest = Holdfast::Atom.new(Holdfast::Future.new)
    end

    def roles = %i[push pop fulfill read]

    def push(random)
      @ledger.send_numbers do |number|
        payload = make(number)
        payload[:brittle] = Brittle.new(Holdfast::Counter.new) if random.rand(8).zero?
        @queue.push(payload, timeout: brief(random)) ? deface(payload) && 1 : 0
      end
    end

    def pop(random) = take(timeout: brief(random))

    def fulfill(random)
      payload = make(random.rand(1000))
      @latest.get_and_set(Holdfast::Future.new).fulfill(payload)
      deface(payload)
    end

    def read(random)
      future, payload = Holdfast.select(@latest.value, timeout: brief(random))
      [payload, future.value].each { |copy| verify(copy) } if future
    end

    def in_child
      @queue.peek&.then { |payload| verify(payload) }
    rescue IOError
      nil
    end

    def audit
      take(timeout: 0) until @queue.empty? && @dead_letters.empty?
      @ledger.audit
    end

    private

    def make(number)
      { event: Event.new(number, Time.at(number, number % 1000, :nsec, in: "+02:00"), Date.jd(number)),
        text: "#{number} ".ljust(SIZES[number % SIZES.size], "x"), numbers: Array.new(number % 300) { _1 * 0.5 },
        tags: Set.new([*0..(number % 40), :tag, "tag #{number}"]), error: KeyError.new("no #{number}"),
        rows: Array.new(number % 20) { |row| { "id" => row, "name" => "row #{row}", "of #{row % 3}" => nil } } }
    end

    def take(timeout:)
      _, payload = Holdfast.select(@queue, @dead_letters, timeout:)
      @ledger.receive(verify(payload)) if payload
    rescue IOError => e
      @dead_letters << e.parcel
    end

    def verify(payload)
      number = payload[:event].number
      made = make(number)
      damaged = made.keys.reject { |part| made[part] == payload[part] }
      check(damaged.empty?) { "payload #{number} has a damaged #{damaged.join(" and ")}" }
      deface(payload) && number
    end

    def deface(payload)
      payload[:text].setbyte(-1, 0)
      payload[:numbers].fill(nil)
      payload[:tags].delete(:tag)
      payload[:rows].each { |row| row["id"] = nil }
    end
  end
end
