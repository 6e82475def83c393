import { createClient } from "redis";
import { pushScript, report, reportErrors, serve, timeout } from "./reports.js";

const options = timeout ? { commandOptions: { timeout, rejectInFlight: true } } : {};
const client = await reportErrors(createClient({ url: process.env.REDIS_URL, ...options })).connect();

if (timeout) {
  const subscriber = await reportErrors(client.duplicate()).connect();
  await subscriber.subscribe("silent", (message) => report("error -", message));
}

const forms = [
  (id) => client.rPush("writes", id),
  (id) => client.eval(pushScript, { keys: ["writes"], arguments: [id] }),
  (id) => client.multi().rPush("writes", id).exec(),
];
await serve((id) => forms[id % forms.length](id));
