"""A Celery worker or producer, with Redis as both broker and result backend."""

import logging
import os
import sys
import time

from celery import Celery, signals

from reports import SENTINELS, describe, report, serve

if SENTINELS:
    url = ";".join("sentinel://" + address for address in SENTINELS)
    options = {"master_name": "mymaster"}
else:
    url, options = os.environ["REDIS_URL"], {}
app = Celery("jobs", broker=url, backend=url)
app.conf.update(broker_transport_options=options, result_backend_transport_options=options)


@app.task(name="job")
def job(number):
    time.sleep(0.005)
    report("ran", number)


class ErrorReporter(logging.Handler):
    """Reports the errors that a worker survives. It logs a lost connection as only a warning."""

    def emit(self, record):
        if record.levelno >= logging.ERROR or record.exc_info:
            report("error -", describe(record.exc_info[1]) if record.exc_info else record.getMessage())


def report_failure(args, **_):
    report("failed", args[0])


def report_ready(**_):
    report("ready")


def watch_log(logger, **_):
    logger.addHandler(ErrorReporter())


if sys.argv[1] == "worker":
    signals.task_failure.connect(report_failure)
    signals.task_internal_error.connect(report_failure)
    signals.worker_ready.connect(report_ready)
    signals.after_setup_logger.connect(watch_log)
    # The default is one process for each processor, which would make the load differ by machine.
    app.worker_main(["worker", "--concurrency", "4"])
else:
    serve(lambda _, number: job.delay(number))
