"""Takes the orders and makes the reports that service_linux_test.go describes."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

CLIENTS = int(os.environ["CLIENTS"])
TIMEOUT = float(os.environ["TIMEOUT"])


def report(*words):
    # One write keeps the line whole among threads and processes.
    os.write(3, (" ".join(map(str, words)).replace("\n", " ")[:500] + "\n").encode())


def describe(error):
    # The repr of an error of redis-py's leaves out its text.
    return f"{type(error).__name__}: {error}"


def serve(write):
    def attempt(client, number):
        try:
            write(client, number)
        except Exception as error:
            report("refused", number, describe(error))
        else:
            report("accepted", number)

    report("ready")
    with ThreadPoolExecutor(CLIENTS) as threads:
        for line in sys.stdin:
            threads.submit(attempt, *map(int, line.split()))
