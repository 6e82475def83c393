import assert from "node:assert/strict";
import { createInterface } from "node:readline";

export const url = process.env.REDIS_URL;
export const incrementScript = "return redis.call('INCR', KEYS[1])";

// Carries out the orders that programs_test.go describes. Every result of round n must be n.
export async function obey({ work, read }) {
  for await (const line of createInterface({ input: process.stdin })) {
    const [order, n] = line.split(" ");
    if (order === "work") {
      for (const [what, result] of Object.entries(await work(n))) {
        assert.equal(String(result), n, `${what} gave ${result} in round ${n}`);
      }
    } else {
      assert.ok(await read(), "the read found nothing");
    }
    console.log("done");
  }
  process.exit(0);
}

// The libraries would reconnect in silence, but the proxy must give them no cause to.
export function failOn(emitter, ...events) {
  for (const event of events) {
    emitter.on(event, (cause) => assert.fail(`${event}: ${cause?.stack ?? cause}`));
  }
}
