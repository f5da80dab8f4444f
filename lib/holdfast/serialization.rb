# frozen_string_literal: true

module Holdfast
  # Shows a container to JSON, YAML and +pp+ as what it holds, which its private +contents+ returns.
  # It loads none of those libraries.
  module Serialization
    # @return [String] the contents as JSON
    def to_json(...) = contents.to_json(...)

    # @return [Object] the contents, as Active Support's +as_json+ gives them if that is loaded
    def as_json(...)
      held = contents
      held.respond_to?(:as_json) ? held.as_json(...) : held
    end

    # Has Psych write the contents, which load again as plain data.
    #
    # @return [void]
    def encode_with(coder) = coder.represent_object(nil, contents)

    # Has +pp+ print the class and the contents.
    #
    # @return [void]
    def pretty_print(printer)
      held = contents
    rescue TypeError
      printer.text(inspect)
    else
      printer.object_group(self) do
        printer.breakable
        printer.pp(held)
      end
    end

    # Stands for a container inside itself.
    #
    # @return [void]
    def pretty_print_cycle(printer) = printer.text("#<#{self.class} ...>")
  end
  private_constant :Serialization
end
