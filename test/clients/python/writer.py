"""Pushes numbers with redis-py."""

import os
from threading import Thread
from urllib.parse import urlparse

import redis

from reports import CLIENTS, SENTINELS, TIMEOUT, describe, report, serve


def connect():
    if SENTINELS:
        sentinel = redis.Sentinel([(url.hostname, url.port) for url in (urlparse("//" + address) for address in SENTINELS)])
        return (sentinel.slave_for if os.environ["REPLICA"] == "1" else sentinel.master_for)("mymaster")
    # A client that is made by from_url never retries. This one does, which makes it the harder case.
    url = urlparse(os.environ["REDIS_URL"])
    options = {"protocol": 3, "socket_timeout": TIMEOUT, "retry": None} if TIMEOUT else {}
    return redis.Redis(host=url.hostname, port=url.port, **options)


def report_error(error, *_):
    report("error -", describe(error))


def subscribe(**handlers):
    subscriber = connect().pubsub()
    subscriber.subscribe(**handlers)
    subscriber.run_in_thread(1, daemon=True, exception_handler=report_error)


def consume(consumer):
    while True:
        try:
            # From redis-py 8 on, a call may not block for longer than the socket's timeout.
            if item := consumer.blpop("queue", 2):
                report("ran", int(item[1]))
        except redis.RedisError as error:
            report_error(error)


clients = [connect() for _ in range(CLIENTS)]
for connection in clients:
    connection.ping()

forms = [
    lambda client, number: client.rpush("writes", number),
    lambda client, number: client.eval("return redis.call('RPUSH', KEYS[1], ARGV[1])", 1, "writes", number),
    lambda client, number: client.pipeline().rpush("writes", number).execute(),
]
if TIMEOUT:
    subscribe(silent=lambda message: report("error -", message))
if consumers := int(os.environ["CONSUMERS"]):
    for _ in range(consumers):
        Thread(target=consume, args=[connect()], daemon=True).start()
    forms.append(lambda client, number: client.rpush("queue", number))
if os.environ["SUBSCRIBES"] == "1":
    subscribe(news=lambda message: report("ran", int(message["data"])))
    forms.append(lambda client, number: client.publish("news", number))

serve(lambda client, number: forms[number % len(forms)](clients[client], number))
