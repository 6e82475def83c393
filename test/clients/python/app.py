"""An application on redis-py. See programs_test.go for its orders."""

import os
import sys

import redis

client = redis.Redis.from_url(os.environ["REDIS_URL"])
sha = client.script_load("return redis.call('INCR', KEYS[1])")
news = client.pubsub()
news.subscribe("news")
messages = news.listen()
next(messages)
print("redis-py", redis.__version__, file=sys.stderr)


def increment_watched(pipe):
    count = int(pipe.get("watched") or 0)
    pipe.multi()
    pipe.set("watched", count + 1)
    pipe.get("watched")


def work(n):
    results = {
        "command": client.incr("plain"),
        "script": client.evalsha(sha, 1, "scripted"),
        "pipeline": client.pipeline().hincrby("hash", "field").hget("hash", "field").execute()[1],
        "transaction": client.transaction(increment_watched, "watched")[1],
    }
    with client.lock("lock"):
        client.rpush("queue", n)
    results["blocking pop"] = client.blpop("queue")[1]
    client.publish("news", n)
    results["message"] = next(messages)["data"]
    if any(int(result) != n for result in results.values()):
        sys.exit(f"round {n} gave {results}")


for line in sys.stdin:
    order, *args = line.split()
    if order == "work":
        work(int(args[0]))
    elif client.hget("hash", "field") is None:
        sys.exit("the hash is gone")
    print("done", flush=True)
