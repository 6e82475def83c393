import Redis from "ioredis";
import { pushScript, reportErrors, serve } from "./reports.js";

const client = reportErrors(new Redis(process.env.REDIS_URL));
await client.ping();

const forms = [
  (id) => client.rpush("writes", id),
  (id) => client.eval(pushScript, 1, "writes", id),
  async (id) => {
    const [[error]] = await client.multi().rpush("writes", id).exec();
    if (error) throw error;
  },
];
await serve((id) => forms[id % forms.length](id));
