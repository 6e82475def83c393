import { createClient } from "redis";
import { pushScript, reportErrors, serve } from "./reports.js";

const client = await reportErrors(createClient({ url: process.env.REDIS_URL })).connect();

const forms = [
  (id) => client.rPush("writes", id),
  (id) => client.eval(pushScript, { keys: ["writes"], arguments: [id] }),
  (id) => client.multi().rPush("writes", id).exec(),
];
await serve((id) => forms[id % forms.length](id));
