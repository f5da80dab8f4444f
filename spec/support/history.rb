# frozen_string_literal: true

require "set"

# Decides whether the calls on one key are linearizable: whether some order of them, in which a call
# that returned before another began comes first, gives every result on MapModel.
class History
  Event = Struct.new(:call, :result, :began, :ended)

  # Each lane is one caller's events, in order.
  def initialize(lanes)
    @lanes = lanes
  end

  # Searches the states: how far each lane has got, and the Hash then.
  def linearizable?
    pending = [[@lanes.map { 0 }, {}]]
    seen = Set.new
    while (state = pending.pop)
      return true if state.first == @lanes.map(&:size)

      pending.concat(successors(*state).select { |successor| seen.add?(successor) })
    end
    false
  end

  # How many calls began while an earlier one was running.
  def overlaps = @lanes.flatten.sort_by(&:began).each_cons(2).count { |first, second| second.began < first.ended }

  private

  def successors(positions, hash)
    heads = @lanes.zip(positions).map { |lane, position| lane[position] }
    horizon = heads.compact.map(&:ended).min
    heads.each_with_index.filter_map do |event, lane|
      after = hash.dup
      next unless event && event.began < horizon && MapModel.on_hash(after, event.call).eql?(event.result)

      [positions.dup.tap { |moved| moved[lane] += 1 }, after]
    end
  end
end
