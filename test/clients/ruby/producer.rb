# Gives Sidekiq jobs. See service_linux_test.go for its orders.

require_relative "reporting_job"

report "ready"
$stdin.each_line do |line|
  Thread.new(line.split.last) do |id|
    ReportingJob.perform_async(id)
    report "accepted", id
  rescue => error
    report "refused", id, error.inspect
  end
end
