# A Sidekiq job that makes the reports which service_linux_test.go describes.

require "socket"
require "sidekiq"

Sidekiq.logger = Logger.new($stderr, level: :warn)
Redis.silence_deprecations = true if defined?(Redis) && Redis.respond_to?(:silence_deprecations=)

REPORTS = IO.new(3, "w")

def report(*words)
  REPORTS.syswrite("#{words.join(" ").tr("\n", " ")[0, 500]}\n")
end

module ReportingSocket
  def connect_nonblock(address, **)
    report "dialled -", Addrinfo.new(address.respond_to?(:to_sockaddr) ? address.to_sockaddr : address).inspect_sockaddr
    super
  end
end
Socket.prepend(ReportingSocket)

class ReportingJob
  include Sidekiq::Worker

  def perform(id)
    sleep 0.005
    report "ran", id
  end
end

sentinels = ENV.fetch("SENTINELS").split(",").map do |address|
  host, port = address.split(":")
  {host: host, port: Integer(port)}
end
role = ENV.fetch("REPLICA") == "1" ? :slave : :master
options = sentinels.empty? ? {} : {url: "redis://mymaster", sentinels: sentinels, role: role}

Sidekiq.configure_client { |config| config.redis = options }
Sidekiq.configure_server do |config|
  config.redis = options
  config.on(:startup) { report "ready" }
  config.error_handlers << lambda do |error, context, *|
    job = context[:job]
    job ? report("failed", job["args"].first) : report("error -", error.inspect)
  end
end
