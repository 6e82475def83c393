// Takes the orders and makes the reports that service_linux_test.go describes.

import { subscribe } from "node:diagnostics_channel";
import { writeSync } from "node:fs";
import { createInterface } from "node:readline";

export const timeout = 1000 * process.env.TIMEOUT;
export const pushScript = "return redis.call('RPUSH', KEYS[1], ARGV[1])";

export function addressOf(url) {
  const { hostname: host, port } = new URL(url);
  return { host, port: Number(port) };
}

// These are ioredis's options for its Sentinel mode, if that is wanted.
export const sentinelOptions = process.env.SENTINELS && {
  name: "mymaster",
  role: process.env.REPLICA === "1" ? "slave" : "master",
  sentinels: process.env.SENTINELS.split(",").map((address) => addressOf(`redis://${address}`)),
};

subscribe("net.client.socket", ({ socket }) => socket.on("connectionAttempt", (ip, port) => report("dialled -", `${ip}:${port}`)));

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
