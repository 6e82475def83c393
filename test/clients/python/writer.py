"""Pushes numbers with redis-py."""

import os
from urllib.parse import urlparse

import redis

from reports import CLIENTS, TIMEOUT, describe, report, serve

# A client that is made by from_url never retries. This one does, which makes it the harder case.
url = urlparse(os.environ["REDIS_URL"])
options = {"host": url.hostname, "port": url.port}
if TIMEOUT:
    options.update(protocol=3, socket_timeout=TIMEOUT, retry=None)
clients = [redis.Redis(**options) for _ in range(CLIENTS)]
for connection in clients:
    connection.ping()

if TIMEOUT:
    subscriber = redis.Redis(**options).pubsub()
    subscriber.subscribe(silent=lambda message: report("error -", message))
    subscriber.run_in_thread(1, daemon=True, exception_handler=lambda error, *_: report("error -", describe(error)))


def write(client, number):
    if number % 3 == 0:
        clients[client].rpush("writes", number)
    elif number % 3 == 1:
        clients[client].eval("return redis.call('RPUSH', KEYS[1], ARGV[1])", 1, "writes", number)
    else:
        clients[client].pipeline().rpush("writes", number).execute()


serve(write)
