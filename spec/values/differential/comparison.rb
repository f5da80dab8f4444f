# frozen_string_literal: true

require_relative "specimen"

# Sends twins of a specimen by every route, and lists how their answers differ from the original's.
class Comparison
  def initialize
    @items, @replies = Array.new(2) { Holdfast::Queue.new }
    @there = Ractor.new(@items, @replies) do |items, replies|
      loop do
        route, calls = items.pop
        replies << Specimen.answers(route == :send ? Ractor.receive : items.pop, calls)
      rescue StandardError => e
        replies << "raised there: #{e.class}: #{e.message}"
      end
    end
  end

  def faults(specimen)
    specimen.forms.flat_map do |form, (make, calls)|
      @make = make
      @calls = Ractor.make_shareable(calls)
      @expected = Specimen.answers(make.call, calls)
      (queue_faults(specimen) + map_faults).map { |fault| "#{specimen.name}, #{form}: #{fault}" }
    rescue StandardError => e
      "#{specimen.name}, #{form}: #{e.inspect} at #{e.backtrace.first}"
    end
  end

  private

  def queue_faults(specimen)
    original = @make.call
    queue = Holdfast::Queue.new << original
  rescue TypeError => e
    refusal_faults(specimen, e)
  else
    sent = by_send
    differences("popped here", Specimen.answers(queue.pop, @calls), @expected) +
      differences("the original", Specimen.answers(original, @calls), @expected) +
      differences("popped there", by_queue, @expected) do |call, answer|
        answer == :isolated && sent&.[](call) != @expected[call]
      end
  end

  def refusal_faults(specimen, error)
    return ["refused with no advice: #{error.message}"] unless error.message.match?(/\Acan't copy .*; \w/)
    return [] if specimen.refused?

    sent = by_send
    works = sent&.all? { |call, answer| [:isolated, @expected[call]].include?(answer) } && !sent.values.all?(:isolated)
    works ? ["Ractor#send carries it, but: #{error.message}"] : []
  end

  # A stored value is frozen, so it should be like what Ruby makes shareable.
  def map_faults
    original = @make.call
    twin = shareable_twin
    stored = Holdfast::Map.new.tap { |map| map[:key] = original }[:key]
  rescue StandardError => e
    return ["storing raised #{e.inspect}"] unless e.is_a?(TypeError)

    twin ? ["Ruby can share it, but: #{e.message}"] : []
  else
    (Ractor.shareable?(stored) ? [] : ["stored, but not shareable"]) +
      differences("stored", Specimen.answers(stored, @calls), Specimen.answers(twin || stored, @calls)) +
      differences("the stored original", Specimen.answers(original, @calls), @expected)
  end

  def shareable_twin
    Ractor.make_shareable(Holdfast::Queue.new.push(@make.call).pop)
  rescue StandardError
    nil
  end

  def by_queue = (@items << [:queue, @calls] << @make.call).then { @replies.pop }

  # Nil if Ruby refuses the item, or what arrives isn't independent of the original.
  def by_send
    @there.send(original = @make.call)
  rescue StandardError
    nil
  else
    answers = (@items << [:send, @calls]).then { @replies.pop }
    answers if answers.is_a?(Hash) && Specimen.answers(original, @calls) == @expected
  end

  def differences(route, answers, expected)
    return ["#{route} #{answers}"] if answers.is_a?(String)

    wrong = answers.reject { |call, answer| answer == expected[call] || (block_given? && yield(call, answer)) }
    wrong.first(2).map { |call, answer| "#{route}, #{call} gives #{answer[0, 200]}, not #{expected[call][0, 200]}" }
  end
end
