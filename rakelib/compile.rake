# frozen_string_literal: true

require "rake/extensiontask"

extension = Rake::ExtensionTask.new("holdfast") do |ext|
  ext.lib_dir = "lib/holdfast/#{RUBY_VERSION[/\A\d+\.\d+/]}"
  ext.extra_options = []
end

# rb-sys generates its bindings for one Ruby, so Rubies that shared a directory would rebuild in turn.
ENV["HOLDFAST_TARGET_DIR"] ||= File.expand_path("../target/ruby-#{RUBY_VERSION}", __dir__)

# rake-compiler watches only C files under ext/. A file that depends on a plain task is always out
# of date, which leaves it to cargo to say what is stale.
build_dir = "#{extension.tmp_dir}/#{extension.platform}/holdfast/#{RUBY_VERSION}"
task :always
# This one holds the destination as an absolute path, which is wrong once the checkout is moved.
file "#{build_dir}/.rake-compiler-siteconf.rb" => :always
file "#{build_dir}/Makefile" => :always
file "#{build_dir}/#{extension.binary}" => :always
