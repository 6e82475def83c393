require "sidekiq"

Sidekiq.logger = Logger.new($stderr, level: :warn)
Redis.silence_deprecations = true if defined?(Redis) && Redis.respond_to?(:silence_deprecations=)

# Records each of its runs.
class CountingJob
  include Sidekiq::Worker

  def perform(round)
    Sidekiq.redis { |redis| redis.rpush("runs", round) }
  end
end
