# frozen_string_literal: true

require "tmpdir"
require_relative "../../rakelib/native_gem"

# Cargo is a script here, whose "library" is the headers' directory that rb-sys would have read.
RSpec.describe "a cross-built gem" do
  let!(:dir) { Dir.mktmpdir("holdfast") }
  let(:native) { NativeGem.new("arm64-darwin", base: dir) }

  before do
    File.write("#{dir}/cargo", <<~SH, perm: 0o755)
      #!/bin/sh
      printf %s "$RBCONFIG_rubyhdrdir" > "$CARGO_BUILD_TARGET"
      printf '{"reason":"compiler-artifact","target":{"name":"holdfast_ext"},"filenames":["%s"]}' "$CARGO_BUILD_TARGET"
    SH
    %w[3.2.9 4.0.1].each do |version|
      config = %w[MAJOR MINOR].zip(version.split(".")).to_h
      config.update("DLEXT" => "bundle", "SOEXT" => "dylib", "rubyhdrdir" => "headers of #{version}")
      File.write("#{dir}/#{version}.rb", <<~RUBY)
        RUBY_VERSION == "#{version}" or raise
        module RbConfig; CONFIG = #{config}; end
      RUBY
      File.write("#{dir}/config.yml", "rbconfig-arm64-darwin-#{version}: #{dir}/#{version}.rb\n", mode: "a")
    end
  end

  after { FileUtils.remove_entry(dir) }

  def add(version)
    ENV["CARGO"] = "#{dir}/cargo"
    native.add_cross(version, rust_target: "aarch64-apple-darwin", catalogue: "#{dir}/config.yml")
  end

  it_in_child "has each Ruby's library and the header, and no Rust" do
    %w[4.0.1 3.2.9].each { |version| add(version) }
    package = Gem::Package.new(native.package).tap { |gem| gem.extract_files("#{dir}/unpacked") }
    libraries = %w[3.2 4.0].map { |series| File.read("#{dir}/unpacked/lib/holdfast/#{series}/holdfast.bundle") }
    expect(libraries).to eq(["headers of 3.2.9", "headers of 4.0.1"])
    expect(package.spec).to have_attributes(file_name: end_with("-arm64-darwin.gem"), extensions: [])
    expect(package.contents.grep_v(/\A(lib|sig)\b/)).to contain_exactly("LICENSE", "README.md", "include/holdfast.h")
    versions = %w[3.1.7 3.2.0 4.0.9 4.1.0.dev].map { |version| Gem::Version.new(version) }
    expect(versions.map { package.spec.required_ruby_version.satisfied_by?(_1) }).to eq([false, true, true, false])
  end

  it_in_child "refuses a Ruby that isn't there, and one series twice" do
    expect { add("3.3.0") }.to raise_error(/has no Ruby 3.3.0 for arm64-darwin/)
    expect { 2.times { add("3.2.9") } }.to raise_error(/one library for Ruby 3.2/)
  end
end
