// Takes the orders and makes the reports that service_linux_test.go describes.

import { writeSync } from "node:fs";
import { createInterface } from "node:readline";

export const timeout = 1000 * process.env.TIMEOUT;
export const pushScript = "return redis.call('RPUSH', KEYS[1], ARGV[1])";

export function report(...words) {
  writeSync(3, words.join(" ").replaceAll("\n", " ").slice(0, 500) + "\n");
}

export function reportErrors(emitter) {
  return emitter.on("error", (error) => report("error -", error));
}

export async function serve(write) {
  report("ready");
  for await (const line of createInterface({ input: process.stdin })) {
    const id = line.split(" ")[1];
    write(id).then(
      () => report("accepted", id),
      (error) => report("refused", id, error),
    );
  }
}
