"""Pushes numbers with redis-py."""

import os
from urllib.parse import urlparse

import redis

from reports import CLIENTS, serve

# A client that is made by from_url never retries. This one does, which makes it the harder case.
url = urlparse(os.environ["REDIS_URL"])
clients = [redis.Redis(host=url.hostname, port=url.port) for _ in range(CLIENTS)]
for connection in clients:
    connection.ping()


def write(client, number):
    if number % 3 == 0:
        clients[client].rpush("writes", number)
    elif number % 3 == 1:
        clients[client].eval("return redis.call('RPUSH', KEYS[1], ARGV[1])", 1, "writes", number)
    else:
        clients[client].pipeline().rpush("writes", number).execute()


serve(write)
