import { once } from "node:events";
import Redis from "ioredis";
import { failOn, incrementScript, obey, url } from "./orders.js";

const [client, subscriber, consumer] = [new Redis(url), new Redis(url), new Redis(url)];
for (const connection of [client, subscriber, consumer]) {
  failOn(connection, "error", "reconnecting");
}
const sha = await client.script("LOAD", incrementScript);
await subscriber.subscribe("news");

// A pop is always waiting, so one is blocked when the master dies.
let pop = consumer.blpop("queue", 0);

await obey({
  async work(n) {
    const message = once(subscriber, "message");
    const results = {
      command: await client.incr("plain"),
      script: await client.evalsha(sha, 1, "scripted"),
      pipeline: (await client.pipeline().hincrby("hash", "field", 1).hget("hash", "field").exec())[1][1],
    };
    await client.watch("watched");
    results.transaction = (await client.multi().incr("watched").exec())[0][1];
    await Promise.all([client.publish("news", n), client.rpush("queue", n)]);
    results.message = (await message)[1];
    results.pop = (await pop)[1];
    pop = consumer.blpop("queue", 0);
    return results;
  },
  read: () => client.hget("hash", "field"),
});
