# frozen_string_literal: true

desc "Compile, then work every container at once under random faults (SEED=number repeats a run's choices)"
task :soak, [:minutes] => :compile do |_, arguments|
  # Or glibc would keep large freed Strings for reuse, in every thread's arena, which looks like a leak.
  ENV["MALLOC_MMAP_THRESHOLD_"] ||= "60000"
  ruby "-Ilib", "spec/soak/run.rb", *arguments.to_a
end
