import { Queue, QueueEvents, Worker } from "bullmq";
import { failOn, obey, url } from "./orders.js";

const { hostname: host, port } = new URL(url);
const options = { connection: { host, port: Number(port) } };

let runs = 0;
const queue = new Queue("jobs", options);
const events = new QueueEvents("jobs", options);
const worker = new Worker("jobs", async (job) => (runs++, job.data.n), options);
for (const part of [queue, events, worker]) {
  failOn(part, "error");
  await part.waitUntilReady();
}
failOn(worker, "failed", "stalled");

let last;

await obey({
  async work(n) {
    const jobs = [await queue.add("now", { n }), await queue.add("soon", { n }, { delay: 20 })];
    const [immediate, delayed] = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
    last = jobs[1].id;
    return { immediate, delayed, runs: runs / 2, completed: (await queue.getCompletedCount()) / 2 };
  },
  read: () => queue.getJob(last),
});
