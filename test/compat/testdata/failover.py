"""Writes through redis-py's Sentinel. For each line of input, prints the port that took a write."""
import sys
import time

import redis
from redis.sentinel import Sentinel

addresses = [(host, int(port)) for host, port in (a.rsplit(":", 1) for a in sys.argv[1:])]
sentinels = Sentinel(addresses, min_other_sentinels=2, socket_timeout=5, sentinel_kwargs={"password": "pw"})
master = sentinels.master_for("m")

for _ in sys.stdin:
    deadline = time.monotonic() + 60
    while True:
        try:
            master.incr("from-python")
            break
        except (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
    print(master.info("server")["tcp_port"], len(sentinels.discover_slaves("m")), flush=True)
