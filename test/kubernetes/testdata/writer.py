"""Pushes numbers with redis-py's defaults until its input ends, and prints the outcome of each."""

import select
import sys

import redis

host, password, ca_file, key = sys.argv[1:]
secure = {"ssl": True, "ssl_ca_certs": ca_file, "ssl_check_hostname": False} if ca_file else {}
client = redis.Redis(host=host, password=password, **secure)
number = 0
while not select.select([sys.stdin], [], [], 0.02)[0]:
    number += 1
    try:
        client.rpush(key, number)
        print(number, flush=True)
    except redis.RedisError as error:
        print(number, repr(error), flush=True)
