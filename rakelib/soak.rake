# frozen_string_literal: true

desc "Compile, then work every container at once under random faults (SEED=number repeats a run's choices)"
task :soak, [:minutes] => :compile do |_, arguments|
  ruby "-Ilib", "spec/soak/run.rb", *arguments.to_a
end
