# Gives a Sidekiq worker jobs. See programs_test.go for its orders.

require_relative "job"

JOBS_PER_ROUND = 3

def work(round)
  JOBS_PER_ROUND.times { CountingJob.perform_async(round) }
  expected = (1..round).flat_map { |n| [n.to_s] * JOBS_PER_ROUND }
  sleep 0.01 while (runs = Sidekiq.redis { |redis| redis.lrange("runs", 0, -1) }).size < expected.size
  abort "the jobs that ran were #{runs}" unless runs == expected
end

warn "Sidekiq #{Sidekiq::VERSION}"
$stdout.sync = true
$stdin.each_line do |line|
  order, round = line.split
  if order == "work"
    work(Integer(round))
  elsif Sidekiq.redis { |redis| redis.llen("runs") }.zero?
    abort "the record of runs is gone"
  end
  puts "done"
end
