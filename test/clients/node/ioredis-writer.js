import Redis from "ioredis";
import { pushScript, report, reportErrors, sentinelOptions, serve, timeout } from "./reports.js";

const options = timeout ? { commandTimeout: timeout } : {};
const client = reportErrors(sentinelOptions ? new Redis(sentinelOptions) : new Redis(process.env.REDIS_URL, options));
// Sentinels may name a node that ioredis never accepts.
if (!sentinelOptions) await client.ping();

if (timeout) {
  const subscriber = reportErrors(client.duplicate());
  await subscriber.on("message", (...message) => report("error -", message)).subscribe("silent");
}

const forms = [
  (id) => client.rpush("writes", id),
  (id) => client.eval(pushScript, 1, "writes", id),
  async (id) => {
    const [[error]] = await client.multi().rpush("writes", id).exec();
    if (error) throw error;
  },
];

async function consume(consumer) {
  for (;;) {
    await consumer.blpop("queue", 0).then(
      ([, id]) => report("ran", id),
      (error) => report("error -", error),
    );
  }
}

const consumers = Number(process.env.CONSUMERS);
for (let i = 0; i < consumers; i++) consume(reportErrors(client.duplicate()));
if (consumers) forms.push((id) => client.rpush("queue", id));

if (process.env.SUBSCRIBES === "1") {
  const subscriber = reportErrors(client.duplicate());
  await subscriber.on("message", (_, id) => report("ran", id)).subscribe("news");
  forms.push((id) => client.publish("news", id));
}

await serve((id) => forms[id % forms.length](id));
