# frozen_string_literal: true

require "holdfast"
require "tokio_http/tokio_http"

# HTTP on loopback, by hyper and tokio.
module TokioHttp
  private_class_method :fetch, :listen

  # Returns the status and the body. Other threads and fibers run meanwhile.
  def self.get(port, path, timeout: nil) = fetch(port, path, timeout)

  # Accepts connections on a native thread, and has Ractors answer their requests.
  class Server
    attr_reader :port

    # `app` is shareable. Its `call` takes a request's Hash, and returns one with a :status and a :body.
    # A request that finds `backlog` others waiting, for `patience` seconds, gets a 503.
    def initialize(app, port: 0, workers: 2, backlog: 1024, patience: 1)
      @requests = Holdfast::SizedQueue.new(backlog)
      @stop = Holdfast::Future.new
      @port = TokioHttp.__send__(:listen, port, @requests, patience, @stop)
      @working = Holdfast::Latch.new(workers)
      workers.times { Ractor.new(app, @requests, @working) { |*arguments| Server.work(*arguments) } }
    end

    # How many requests wait for a worker.
    def backlog = @requests.size

    # Stops accepting, and returns once every request that was begun has its answer.
    def stop
      @stop.fulfill(nil)
      @working.wait
      self
    end

    def self.work(app, requests, working)
      requests.each do |request|
        reply = request[:reply]
        # It is cancelled if the client has hung up.
        reply.fulfill(app.call(request)) unless reply.cancelled?
      rescue Exception => e # rubocop:disable Lint/RescueException -- the client must get an answer
        reply.reject(e)
      end
    ensure
      working.count_down
    end
  end
end
