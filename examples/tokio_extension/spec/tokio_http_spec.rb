# frozen_string_literal: true

require "socket"
require "timeout"
require "tokio_http"

Warning[:experimental] = false

# Echoes a request. For /hold it first reports its reply in `held`, and waits for an item in `gate`.
EchoApp = Struct.new(:held, :gate, :calls) do
  def call(request)
    calls.increment
    case request[:path]
    when "/raise" then raise IOError, "the handler failed on purpose"
    when "/junk" then return { status: "fine" }
    when "/hold" then (held << request[:reply]) && gate.pop
    end
    { status: 200, body: "#{request[:method]} #{request[:path]} #{request[:received_at].class} ".b + request[:body] }
  end
end

RSpec.describe TokioHttp do
  let(:app) { EchoApp.new(Holdfast::Queue.new, Holdfast::Queue.new, Holdfast::Counter.new).freeze }
  let(:options) { { workers: 1 } }
  let!(:server) { TokioHttp::Server.new(app, **options) }

  around { |example| Timeout.timeout(120) { example.run } }

  after { app.gate.close && server.stop }

  def get(path, **timeout) = TokioHttp.get(server.port, path, **timeout)

  def send_request(text) = TCPSocket.new("127.0.0.1", server.port) << text

  def wait_until = (sleep 0.001 until yield)

  # A thread whose request has reached the handler, and that request's reply.
  def held_request = [Thread.new { get("/hold") }.tap { _1.report_on_exception = false }, app.held.pop]

  describe "the server" do
    it "has a Ractor answer each request" do
      expect(get("/hello")).to eq([200, "GET /hello Time "])
      socket = send_request("POST /bytes HTTP/1.1\r\nConnection: close\r\nContent-Length: 2\r\n\r\n\xFF\0".b)
      expect(socket.read).to start_with("HTTP/1.1 200").and end_with("POST /bytes Time \xFF\0".b)
    end

    it "answers 500 for a handler that raises or returns junk, and goes on" do
      expect(%w[/raise /junk /next].map { |path| get(path).first }).to eq([500, 500, 200])
    end

    it "cancels the reply to a client that hangs up, and skips a request of one that is still queued" do
      running = send_request("GET /hold HTTP/1.1\r\n\r\n")
      reply = app.held.pop
      queued = send_request("GET /queued HTTP/1.1\r\n\r\n")
      wait_until { server.backlog == 1 }
      # The server has dropped a request by the time that it hangs up in turn.
      [queued, running].each { |socket| socket.tap(&:close_write).read }
      expect { reply.value }.to raise_error(Holdfast::CancelledError)
      app.gate << true
      expect([get("/next").first, app.calls.value]).to eq([200, 2])
    end

    it "answers the requests that were begun when it is stopped, and accepts no more" do
      client, = held_request
      stopping = Thread.new { server.stop }
      wait_until { refuses_connections? }
      expect(stopping).to be_alive
      app.gate << true
      expect([client.value.first, stopping.value]).to eq([200, server])
    end

    it "works under GC stress" do
      get("/warm")
      GC.stress = true
      answers = Array.new(3) { |number| get("/#{number}") }
      GC.stress = false
      expect(answers).to eq(Array.new(3) { |number| [200, "GET /#{number} Time "] })
    ensure
      GC.stress = false
    end

    def refuses_connections?
      TCPSocket.new("127.0.0.1", server.port).close
      false
    rescue Errno::ECONNREFUSED, Errno::ECONNRESET
      true
    end

    context "with a full queue" do
      let(:options) { { workers: 1, backlog: 1, patience: 0.05 } }

      it "answers 503 once its patience ends, and loses no request that got in" do
        first, = held_request
        second = Thread.new { get("/second") }
        wait_until { server.backlog == 1 }
        expect(get("/third").first).to eq(503)
        app.gate << true
        expect([first.value.first, second.value.first, app.calls.value]).to eq([200, 200, 2])
      end
    end

    context "with more clients than room" do
      let(:options) { { workers: 2, backlog: 2, patience: 100 } }

      it "gives each its own answer" do
        clients = Array.new(8) { |client| Thread.new { Array.new(25) { |number| get("/#{client}/#{number}").last } } }
        expect(clients.flat_map(&:value)).to eq([*0...8].product([*0...25]).map { "GET /#{_1.join("/")} Time " })
      end
    end
  end

  describe "the client" do
    it "gives up after its timeout, or on Timeout" do
      expect { get("/hold", timeout: 0.02) }.to raise_error(Holdfast::TimeoutError)
      expect { Timeout.timeout(0.02) { get("/hold") } }.to raise_error(Timeout::Error)
    end

    it "hangs up when its thread is killed" do
      client, reply = held_request
      client.kill.join
      expect { reply.value }.to raise_error(Holdfast::CancelledError)
    end

    it "ends on Ctrl-C" do
      before = trap("INT", "DEFAULT")
      Thread.new { app.held.pop && Process.kill("INT", Process.pid) }
      expect { get("/hold") }.to raise_error(Interrupt)
    ensure
      trap("INT", before)
    end

    it "raises IOError for a path that is none" do
      expect { get("no path") }.to raise_error(IOError, /invalid/)
    end
  end
end
