import Redis from "ioredis";
import { pushScript, report, reportErrors, serve, timeout } from "./reports.js";

const client = reportErrors(new Redis(process.env.REDIS_URL, timeout ? { commandTimeout: timeout } : {}));
await client.ping();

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
await serve((id) => forms[id % forms.length](id));
