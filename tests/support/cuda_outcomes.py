"""A pytest plugin for the check of a GPU machine, which logs each test's outcome at once.

So the check knows what passed, failed, hung and never ran, even if pytest hangs or is killed.
"""

import json
import os
import time

VARIABLE = "NUBIN_XP_OUTCOMES"  # The path of the log.
NOT_RUN, CUT_OFF = "not run", "cut off"


def _log(entries):
    with open(os.environ[VARIABLE], "a", encoding="utf-8") as file:
        file.write("".join(json.dumps(entry) + "\n" for entry in entries))


def pytest_collection_finish(session):
    if os.environ.get("PYTEST_XDIST_WORKER", "gw0") == "gw0":  # Every worker collects them all.
        _log([item.nodeid, NOT_RUN, ""] for item in session.items)


def pytest_runtest_logstart(nodeid):
    if "PYTEST_XDIST_WORKER" not in os.environ:
        _log([[nodeid, CUT_OFF, str(time.time())]])


def pytest_runtest_logreport(report):
    is_final = report.when == "call" or not report.passed
    if is_final and "PYTEST_XDIST_WORKER" not in os.environ:  # The workers report to one process.
        _log([[report.nodeid, report.outcome, report.longreprtext if report.failed else ""]])


def read_outcomes(log):
    """Return each test's last outcome, with the text of its failure or the time of its start."""
    lines = log.read_text("utf-8").split("\n")[:-1] if log.exists() else []
    return {test: (outcome, text) for test, outcome, text in map(json.loads, lines)}
