"""Takes the orders and makes the reports that service_linux_test.go describes."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

CLIENTS = int(os.environ["CLIENTS"])
TIMEOUT = float(os.environ["TIMEOUT"])
SENTINELS = [address for address in os.environ["SENTINELS"].split(",") if address]


def report(*words):
    # One write keeps the line whole among threads and processes.
    os.write(3, (" ".join(map(str, words)).replace("\n", " ")[:500] + "\n").encode())


def describe(error):
    # The repr of an error of redis-py's leaves out its text.
    return f"{type(error).__name__}: {error}"


def report_dial(event, args):
    if event == "socket.connect":
        report("dialled -", "%s:%d" % args[1][:2])


sys.addaudithook(report_dial)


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
