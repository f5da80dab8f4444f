# frozen_string_literal: true

require_relative "specimen"

Specimen.group "the standard library's values" do
  dates = { needs: "date", ask: [[[:>>, 1]], [[:strftime, "%c %N %z"]]] }
  add("Date", of: "Date", **dates) { |kind| kind.new(2024, 2, 29) }
  add("a Julian Date", of: "Date", **dates) { |kind| kind.new(1700, 2, 29, Date::JULIAN) }
  add("a Date with a fraction", of: "Date", **dates) { |kind| kind.new(2024, 2, 29) + (1/7r) }
  add("a distant Date", of: "Date", **dates) { |kind| kind.new(10**20, 1, 1) }
  add("DateTime", of: "DateTime", **dates) { |kind| kind.new(2024, 2, 29, 1, 2, 3.5r, "+09:00") }
  add("BigDecimal", needs: "bigdecimal") { BigDecimal("1.2345678901234567890123") }
  add("Pathname", of: "Pathname", needs: "pathname", only: true,
                  ask: [:to_s, :basename, :cleanpath, :frozen?, [[:+, "c"]]]) { |kind| kind.new("a/../b.rb") }
  add("OpenStruct", of: "OpenStruct", needs: "ostruct",
                    ask: [:name, [[:name=, 1]], [[:[]=, :more, 2]], :more]) do |kind|
    kind.new(name: +"a")
  end
  add("SimpleDelegator", of: "SimpleDelegator", needs: "delegate", ask: %i[size first __getobj__ frozen?],
                         only: true) do |kind|
    kind.new([+"a"])
  end
  add("URI::HTTPS", needs: "uri", skip: %i[find_proxy open read parser]) { URI("https://me@example.com:8/a?b=1#c") }
  add("URI::MailTo", needs: "uri", skip: %i[find_proxy parser]) { URI("mailto:a@example.com?subject=b") }
  add("IPAddr", of: "IPAddr", needs: "ipaddr", ask: [[[:include?, "192.0.2.1"]]]) { |kind| kind.new("192.0.2.0/30") }
  add("Addrinfo", of: "Addrinfo", needs: "socket", only: true,
                  ask: %i[inspect to_sockaddr afamily socktype protocol ip_unpack canonname]) do |kind|
    kind.new(Socket.sockaddr_in(80, "192.0.2.1"), :INET, :STREAM)
  end
  add("Socket::Option", needs: "socket") { Socket::Option.bool(:INET, :SOCKET, :KEEPALIVE, true) }
  add("Socket::AncillaryData", needs: "socket") { Socket::AncillaryData.int(:INET, :IP, :TTL, 3) }
  add("Etc::Passwd", needs: "etc") { Etc.getpwuid(0) }
  add("Gem::Version", of: "Gem::Version") { |kind| kind.allocate.tap { _1.__send__(:initialize, "1.2.pre") } }
  add("Gem::Requirement", of: "Gem::Requirement") { |kind| kind.new("~> 1.2") }
  add("Matrix", of: "Matrix", needs: "matrix", skip: %i[eigen eigensystem]) { |kind| kind[[1, 2], [3, 4]] }
  add("Vector", of: "Vector", needs: "matrix") { |kind| kind[1, 2] }
  add("CSV::Row", of: "CSV::Row", needs: "csv") { |kind| kind.new(%w[a b], [1, +"2"]) }
  add("CSV::Table", needs: "csv") { CSV.parse("a,b\n1,2\n", headers: true) }
  add("Net::HTTP::Post", of: "Net::HTTP::Post", needs: "net/http") do |kind|
    kind.allocate.tap { Net::HTTPGenericRequest.instance_method(:initialize).bind_call(_1, "POST", true, true, "/a") }
  end
  add("Net::HTTPOK", needs: "net/http", ask: %i[code to_hash inspect], only: true) do
    Net::HTTPOK.new("1.1", "200", "OK")
  end
  add("Resolv::DNS::Name", needs: "resolv") { Resolv::DNS::Name.create("example.com.") }
  add("Resolv::IPv4", needs: "resolv") { Resolv::IPv4.create("192.0.2.1") }
  add("Benchmark::Tms", of: "Benchmark::Tms", needs: "benchmark") { |kind| kind.new(1.0, 2.0) }
  add("Psych::Nodes::Document", needs: "yaml", ask: [:to_ruby, %i[root tag]], only: true) { YAML.parse("a: [1]") }
  add("REXML::Document", needs: "rexml/document", ask: [:to_s, %i[root name]], only: true) do
    REXML::Document.new("<a b='c'>d</a>")
  end
end

Specimen.group "the standard library's objects with state" do
  shared = { refused: "Ractor#send takes it only on Ruby 3.1, by sharing its parts" }
  feed = { ask: [[[:update, "more"]], :hexdigest] }
  %w[MD5 RMD160 SHA1 SHA256 SHA384 SHA512].each do |name|
    add("Digest::#{name}", of: "Digest::#{name}", needs: "digest", **feed) { |kind| kind.new << "half" }
  end
  # Ractor#send is never given these: its copy would share C state with the original, and corrupt memory.
  unsafe = { refused: "its dup is not independent" }
  reads = { **unsafe, needs: "stringio", ask: %i[getc pos read], only: true }
  add("StringIO", of: "StringIO", **reads) { |kind| kind.new(+"text").tap(&:getc) }
  add("a StringIO of a frozen String", of: "StringIO", **reads) { |kind| kind.new("text").tap(&:getc) }
  scans = { of: "StringScanner", needs: "strscan", ask: [[%i[\[\] word]], [[:scan, /\A\w+/]], :pos] }
  add("StringScanner", **scans, **shared) { |kind| kind.new(+"one two").tap { _1.scan(/(?<word>one) /) } }
  add("a StringScanner of a frozen String", **scans) do |kind|
    kind.new("one two", fixed_anchor: true).tap { _1.scan(/(?<word>one) /) }
  end
  add("Zlib::Deflate", needs: "zlib", **unsafe, ask: [[[:deflate, "a"]], :finish], only: true) { Zlib::Deflate.new }
  add("a half-fed Zlib::Deflate", needs: "zlib", **unsafe, ask: %i[finish], only: true) { Zlib::Deflate.new << "half" }
  add("Zlib::Inflate", needs: "zlib", **unsafe, ask: %i[total_in], only: true) { Zlib::Inflate.new }
  add("JSON::State", needs: "json", ask: [[[:generate, [1]]], :to_h], only: true) { JSON::State.new(max_nesting: 3) }
  add("ERB", of: "ERB", needs: "erb", ask: %i[src encoding], only: true) { |kind| kind.new("<%= 1 %>") }
  add("Logger", needs: "logger", ask: %i[level progname], only: true) { Logger.new(nil, level: 2, progname: +"app") }
  add("Logger::Formatter", needs: "logger") { Logger::Formatter.new.tap { _1.datetime_format = +"%F" } }
  add("OptionParser", needs: "optparse", ask: %i[banner], only: true) { OptionParser.new(+"usage") }
  add("Monitor", needs: "monitor", ask: %i[mon_locked?], only: true, refused: "it is a lock") { Monitor.new }
  add("WeakRef", needs: "weakref", ask: %i[weakref_alive? name], only: true, bare: true,
                 refused: "a copy would be dead") do
    WeakRef.new(String)
  end
end

Specimen.group "OpenSSL's objects" do
  ssl = { needs: "openssl" }
  add("OpenSSL::BN", of: "OpenSSL::BN", **ssl, skip: %i[prime? prime_fasttest?]) { |kind| kind.new(2**80) }
  add("OpenSSL::Digest", of: "OpenSSL::Digest", **ssl) { |kind| kind.new("SHA256") << "half" }
  add("OpenSSL::HMAC", of: "OpenSSL::HMAC", **ssl) { |kind| kind.new("key", "SHA256") << "half" }
  add("OpenSSL::Cipher", of: "OpenSSL::Cipher", **ssl, ask: [[[:update, "more"]], :final], only: true) do |kind|
    kind.new("aes-128-cbc").encrypt.tap { |cipher| (cipher.key = cipher.iv = "k" * 16) && cipher.update("half") }
  end
  add("OpenSSL::X509::Name", of: "OpenSSL::X509::Name", **ssl, skip: %i[hash_old]) { |kind| kind.new([%w[CN a]]) }
  add("OpenSSL::ASN1::Sequence", **ssl) { OpenSSL::ASN1::Sequence([OpenSSL::ASN1::Integer(1)]) }
  key = certificate = nil
  add("OpenSSL::PKey::EC", of: "OpenSSL::PKey::EC", **ssl, ask: %i[to_der private?], only: true) do |kind|
    kind.new(key ||= OpenSSL::PKey::EC.generate("prime256v1").to_der)
  end
  add("OpenSSL::X509::Certificate", of: "OpenSSL::X509::Certificate", **ssl, skip: %i[public_key]) do |kind|
    certificate ||= OpenSSL::X509::Certificate.new.then do |made|
      made.not_before = made.not_after = Time.at(0)
      made.public_key = signer = OpenSSL::PKey::EC.generate("prime256v1")
      made.sign(signer, "SHA256").to_der
    end
    kind.new(certificate)
  end
end

Specimen.group "Active Support's objects" do
  rails = { needs: %w[logger active_support active_support/time active_support/core_ext/string/output_safety
                      active_support/core_ext/hash/indifferent_access active_support/ordered_options
                      active_support/string_inquirer active_model] }
  zoned = { **rails, only: true,
                     ask: [:inspect, :zone, :dst?, :utc, :to_a, :iso8601, :frozen?, :to_date, %i[time_zone name],
                           [[:+, 180 * 86_400], :inspect], [[:strftime, "%Z %N"]], :beginning_of_day] }
  add("TimeWithZone", of: "ActiveSupport::TimeWithZone", **zoned) do |kind|
    kind.new(Time.utc(2026, 1, 15, 1, 2, 3.25r), ActiveSupport::TimeZone["Europe/Paris"])
  end
  add("a TimeWithZone in UTC", **zoned) { Time.at(1_784_000_000).in_time_zone("UTC") }
  add("TimeZone", **rails, ask: [:name, [[:at, 1_784_000_000]], [[:local, 2026, 1, 15]]], only: true) do
    ActiveSupport::TimeZone.create("Asia/Tokyo", nil, TZInfo::Timezone.get("Asia/Tokyo"))
  end
  add("a Time in a TZInfo zone", **rails, ask: [:inspect, [[:+, 180 * 86_400], :inspect]], only: true) do
    Time.at(1_768_000_000, in: TZInfo::Timezone.get("Europe/Paris"))
  end
  add("Duration", **rails, ask: [:inspect, :to_i, :parts, :iso8601, [[:*, 2]]], only: true) { 1.month + 5.minutes }
  add("HashWithIndifferentAccess", of: "ActiveSupport::HashWithIndifferentAccess", **rails,
                                   ask: [[%i[dig a b]], [[:[]=, :c, 1]]], skip: %i[to_xml]) { _1.new(a: { b: +"c" }) }
  add("SafeBuffer", of: "ActiveSupport::SafeBuffer", **rails, ask: [:html_safe?, [[:+, "<"]], :frozen?],
                    only: true) do |kind|
    kind.new("<b>")
  end
  add("an unsafe SafeBuffer", **rails, ask: %i[html_safe? to_str], only: true) { "<b>".html_safe.tap(&:upcase!) }
  add("OrderedOptions", **rails, ask: %i[name to_h], only: true) do
    ActiveSupport::OrderedOptions.new.update(name: +"a")
  end
  add("StringInquirer", **rails, ask: %i[test? other?], only: true) { ActiveSupport::StringInquirer.new("test") }

  model = nil
  ask = [:name, :age, :attributes, :changes, [[:age=, "4"]], :age, :valid?, :frozen?]
  add("an Active Model object", **rails, only: true, ask:) do
    model ||= Object.const_set(:Person, Class.new).class_eval do
      [ActiveModel::Model, ActiveModel::Attributes, ActiveModel::Dirty].each { include _1 }
      attribute :name, :string
      attribute :age, :integer
      validates :name, presence: true
      self
    end
    model.new(name: +"Ada", age: +"36")
  end
end
