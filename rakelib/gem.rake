# frozen_string_literal: true

require_relative "native_gem"

precompiled = []

desc "Build the source gem in pkg/, and after `native` the precompiled one too"
task :gem do
  spec = Gem::Specification.load("holdfast.gemspec")
  mkdir_p "pkg"
  Gem::Package.build(spec, false, false, "pkg/#{spec.file_name}")
  precompiled.each(&:package)
end

desc "Compile for `gem`: for this Ruby, and for each executable in HOLDFAST_RUBIES=a/bin/ruby:b/bin/ruby"
task :native do
  others = ENV.fetch("HOLDFAST_RUBIES", "").split(File::PATH_SEPARATOR).reject(&:empty?)
  precompiled << NativeGem.new(NativeGem.local_platform)
  rubies = [RbConfig.ruby, *others].map { |ruby| File.expand_path(ruby) }
  rubies.uniq { |ruby| File.realpath(ruby) }.each { |ruby| precompiled.last.add(ruby) }
end

# rb-sys-dock sets these three variables in its container, and runs `rake native:$RUBY_TARGET gem`.
if (platform = ENV.fetch("RUBY_TARGET", nil))
  desc "Cross-compile for `gem`: for each Ruby in RUBY_CC_VERSION"
  task "native:#{platform}" do
    precompiled << NativeGem.new(platform)
    ENV.fetch("RUBY_CC_VERSION").split(":").each do |version|
      precompiled.last.add_cross(version, rust_target: ENV.fetch("RUST_TARGET"))
    end
  end
end
