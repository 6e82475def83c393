import { createClient } from "redis";
import { failOn, incrementScript, obey, url } from "./orders.js";

function connect() {
  const connection = createClient({ url });
  failOn(connection, "error", "reconnecting");
  return connection.connect();
}

const [client, subscriber, consumer] = await Promise.all([connect(), connect(), connect()]);
const sha = await client.scriptLoad(incrementScript);
let deliver;
await subscriber.subscribe("news", (message) => deliver(message));

// A pop is always waiting, so one is blocked when the master dies.
let pop = consumer.blPop("queue", 0);

await obey({
  async work(n) {
    const message = new Promise((resolve) => (deliver = resolve));
    const results = {
      command: await client.incr("plain"),
      script: await client.evalSha(sha, { keys: ["scripted"] }),
      pipeline: (await Promise.all([client.hIncrBy("hash", "field", 1), client.hGet("hash", "field")]))[1],
    };
    await client.watch("watched");
    [results.transaction] = await client.multi().incr("watched").exec();
    await Promise.all([client.publish("news", n), client.rPush("queue", n)]);
    results.message = await message;
    results.pop = (await pop).element;
    pop = consumer.blPop("queue", 0);
    return results;
  },
  read: () => client.hGet("hash", "field"),
});
