# frozen_string_literal: true

module Soak
  # Watches memory and descriptors between rounds, when nothing runs and both should be level.
  class Gauges
    Reading = Struct.new(:megabytes, :objects, :descriptors)

    # How far each may climb, as a factor and then a sum.
    ALLOWANCE = { megabytes: [1.25, 16], objects: [1.1, 2000], descriptors: [1, 2] }.freeze

    def initialize
      @readings = []
    end

    def read
      2.times { GC.start }
      @readings << Reading.new(resident / 1024, live_objects, Dir.children("/dev/fd").size)
      @readings.last.each_pair.map { |name, level| "#{level} #{name}" }.join(", ")
    end

    # A leak lifts even the lowest of the last readings above the highest of the first.
    def audit
      third = (@readings.size / 3.0).ceil
      ALLOWANCE.each do |name, (factor, sum)|
        early = @readings.first(third).map(&name).max
        late = @readings.last(third).map(&name).min
        Soak.fail!("#{name} grew from #{early} to #{late}") if late > (early * factor) + sum
      end
    end

    private

    # Not GC.stat's count, which loses updates on Ruby 3.4 when Ractors allocate at once, and can pass below zero.
    def live_objects = ObjectSpace.count_objects.then { |counts| counts[:TOTAL] - counts[:FREE] }

    # In kilobytes.
    def resident
      status = "/proc/self/status"
      Integer(File.exist?(status) ? File.read(status)[/VmRSS:\s*(\d+)/, 1] : `ps -o rss= -p #{Process.pid}`)
    end
  end
end
