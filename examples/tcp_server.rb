# frozen_string_literal: true

# A loopback server that accepts in one thread and hands each socket to a pool of Ractors.
#
#   ruby -Ilib examples/tcp_server.rb

require "holdfast"
require "socket"

Warning[:experimental] = false

connections = Holdfast::SizedQueue.new(16)

3.times do
  Ractor.new(connections) do |connections|
    connections.each do |socket|
      socket.each_line { |line| socket.write(line.upcase) }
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
      socket.puts("hello from client #{number}")
      socket.gets
    end
  end
end
puts clients.map(&:value)

server.close
acceptor.join
