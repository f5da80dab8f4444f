# frozen_string_literal: true

require "fileutils"
require_relative "../../ext/holdfast/toolchain"

# Ruby and a tokio task, through the extension in bench/tokio.
module TokioSpeed
  ROOT = File.expand_path("../..", __dir__)

  module_function

  def echo
    target = ENV.fetch("HOLDFAST_TARGET_DIR", "#{ROOT}/target/ruby-#{RUBY_VERSION}")
    built = Holdfast::Toolchain.build("--quiet", "--target-dir", target, chdir: "#{ROOT}/bench/tokio")
    library = "#{target}/tokio_echo.#{RbConfig::CONFIG.fetch("DLEXT")}"
    FileUtils.install(built.fetch("tokio_echo"), library)
    require(library).then { TokioEcho }
  end

  # The block sends a number, and returns the next.
  def round_trips(count = 30_000)
    number = 0
    Bench.time(count) { number = yield(number) while number < count }
  end

  def through_queues
    echo.answer_into_queue(requests = Holdfast::Queue.new, replies = Holdfast::Queue.new)
    round_trips { |number| (requests << number) && replies.pop }
  end

  def through_futures
    echo.answer_into_futures(requests = Holdfast::Queue.new)
    round_trips { |number| Holdfast::Future.new.tap { |reply| requests << [number, reply] }.value }
  end

  def through_relay
    channels = echo::Channels.new
    replies = Thread::Queue.new
    Thread.new { loop { replies << channels.receive } }
    round_trips { |number| (channels << number) && replies.pop }
  end

  def ready(call, count = 3_000_000) = echo.then { |echo| Bench.time(count) { echo.public_send(call, count) } }

  Bench.row "round trip to a tokio task", "Thread::Queue and a relay",
            target: 3, ours: -> { through_queues }, peer: -> { through_relay }
  Bench.row "round trip to a tokio task, by a Future", "Thread::Queue and a relay",
            target: 3, ours: -> { through_futures }, peer: -> { through_relay }
  Bench.row "block_on of a ready future", "tokio's block_on",
            ours: -> { ready(:await_ready) }, peer: -> { ready(:await_ready_in_tokio) }
end
