# frozen_string_literal: true

# A loopback server that accepts in one thread and hands each socket to a pool of Ractors.
# They share a cache of replies, request counters, and a pool of connections to a back end.
#
#   ruby -Ilib examples/tcp_server.rb

require "holdfast"
require "socket"

Warning[:experimental] = false

# Stands in for a database connection: slow, and unable to leave the Ractor that opened it.
class Backend
  OPENED = Holdfast::Counter.new
  QUERIES = Holdfast::Counter.new
  POOL = Holdfast::Pool.new(per_ractor: 1) { new }

  def initialize = OPENED.increment

  def shout(line)
    QUERIES.increment
    sleep 0.01
    line.upcase
  end
end

REPLIES = Holdfast::Cache.new(1000, ttl: 600)
REQUESTS = Holdfast::Counter.new

# However many Ractors miss the same line at once, one of them asks the back end.
def reply_to(line)
  REQUESTS.increment
  REPLIES.fetch(line) { Backend::POOL.with { |backend| backend.shout(line) } }
end

connections = Holdfast::SizedQueue.new(16)

3.times do
  Ractor.new(connections) do |connections|
    connections.each do |socket|
      socket.each_line { |line| socket.write(reply_to(line)) }
    rescue SystemCallError => e
      warn "connection lost: #{e.message}"
    ensure
      socket.close
    end
  end
end

server = TCPServer.new("127.0.0.1", 0)
acceptor = Thread.new do
  # The descriptor changes owner: this side's socket is closed once it is pushed.
  loop { connections.push(server.accept, move: true) }
rescue IOError # the server was closed
  connections.close
end

clients = Array.new(6) do |number|
  Thread.new do
    TCPSocket.open("127.0.0.1", server.addr[1]) do |socket|
      socket.puts("hello from client #{number}", "goodbye")
      Array.new(2) { socket.gets(chomp: true) }.join(", ")
    end
  end
end
puts clients.map(&:value)
puts "#{REQUESTS.value} requests took #{Backend::QUERIES.value} queries"
puts "back-end connections: #{Backend::OPENED.value}"

server.close
acceptor.join
