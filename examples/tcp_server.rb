# frozen_string_literal: true

# A loopback HTTP server that accepts in one thread and hands each socket to a pool of Ractors.
# They share a cache of replies, request counters, and a pool of connections to a back end.
#
#   ruby -Ilib examples/tcp_server.rb        # answers twelve clients of its own
#   ruby -Ilib examples/tcp_server.rb 8080   # serves on that port until Ctrl-C

require "holdfast"
require "socket"

Warning[:experimental] = false

# Stands in for a database connection: slow, and unable to leave the Ractor that opened it.
class Backend
  OPENED = Holdfast::Counter.new
  QUERIES = Holdfast::Counter.new
  POOL = Holdfast::Pool.new(per_ractor: 1) { new }

  def initialize = OPENED.increment

  def shout(path)
    QUERIES.increment
    sleep 0.01
    path.upcase
  end
end

REPLIES = Holdfast::Cache.new(1000, ttl: 600)
REQUESTS = Holdfast::Counter.new

# However many Ractors miss the same path at once, one of them asks the back end.
def answer(socket)
  path = socket.gets("\r\n\r\n", 8192).to_s[/\AGET (\S+)/, 1] or return
  REQUESTS.increment
  body = REPLIES.fetch(path) { Backend::POOL.with { |backend| backend.shout(path) } }
  socket.write("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: #{body.bytesize}\r\n\r\n#{body}")
end

# A job can't take a socket as its argument, so each worker takes them from a queue.
module Serve
  def self.call(connections)
    connections.each do |socket|
      answer(socket)
    rescue SystemCallError => e
      warn "connection lost: #{e.message}"
    ensure
      socket.close
    end
  end
end

connections = Holdfast::SizedQueue.new(16)
workers = Holdfast::Executor.new(3, name: "server")
workers.size.times { workers.post(Serve, connections) }

server = TCPServer.new("127.0.0.1", Integer(ARGV.fetch(0, 0)))
acceptor = Thread.new do
  # The descriptor changes owner: this side's socket is closed once it is pushed.
  loop { connections.push(server.accept, move: true) }
rescue IOError # the server was closed
  connections.close
end

if ARGV.empty?
  clients = (Array.new(6) { |number| "/hello/#{number}" } + (["/goodbye"] * 6)).map do |path|
    Thread.new do
      TCPSocket.open("127.0.0.1", server.addr[1]) { |socket| (socket << "GET #{path} HTTP/1.1\r\n\r\n").read }
    end
  end
  puts(clients.map { |client| client.value.lines.last })
else
  stopped = Holdfast::Latch.new
  trap("INT") { stopped.count_down }
  stopped.wait
end
puts "#{REQUESTS.value} requests took #{Backend::QUERIES.value} queries"
puts "back-end connections: #{Backend::OPENED.value}"

server.close
acceptor.join
workers.shutdown
workers.wait_for_termination(5)
