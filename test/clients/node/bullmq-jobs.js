// A BullMQ worker or producer.

import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import { addressOf, report, reportErrors, sentinelOptions, serve } from "./reports.js";

const connection = sentinelOptions || addressOf(process.env.REDIS_URL);

async function perform(job) {
  await sleep(5);
  report("ran", job.data.id);
}

if (process.argv[2] === "worker") {
  // With the default of one job at a time, few faults would meet a job as it finishes.
  const worker = reportErrors(new Worker("jobs", perform, { connection, concurrency: 10 }));
  worker.on("failed", (job) => report("failed", job.data.id));
  await worker.waitUntilReady();
  report("ready");
} else {
  const queue = reportErrors(new Queue("jobs", { connection }));
  await queue.waitUntilReady();
  await serve((id) => queue.add("job", { id }));
}
