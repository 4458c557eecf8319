"""The check of a GPU machine that has no network: `gather` beforehand, and then `check` there.

Run it as ``python -m tests.gpu_machine``, in a checkout. It needs only the standard library and
pip, and installs only into the checkout's build folder.
"""

import argparse
import importlib.metadata
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from .support.processes import ROOT

OFTEN_MISSING = ["array-api-compat", "array-api-strict", "dask", "pytest-xdist", "cmake", "ninja"]
PIP = sys.executable, "-m", "pip", "--disable-pip-version-check"
# Whatever else a GPU machine has installed, these tests need no more than its own packages.
TESTS = "-k", "gpu or test_cuda or test_devices"


def gather(wheels: Path, python_version: str) -> None:
    only_wheels = "--only-binary=:all:", "--python-version", python_version
    subprocess.run([*PIP, "download", "-q", *only_wheels, "-d", wheels, *OFTEN_MISSING], check=True)
    for wheel in wheels.glob("numpy-*"):  # The machine's CuPy and torch go with its own.
        wheel.unlink()


def lacking(wheels: Path) -> list[Path]:
    def is_installed(name: str) -> bool:
        return any(importlib.metadata.distributions(name=name))

    return [each for each in wheels.glob("*.whl") if not is_installed(each.name.partition("-")[0])]


class Step(NamedTuple):
    name: str
    outcome: str
    seconds: float
    output: str


def run(name: str, command: list, environment: dict[str, str], deadline: float) -> Step:
    """At the deadline it is interrupted, so that it still prints what it has found."""
    start = time.monotonic()
    process = subprocess.Popen(
        list(map(str, command)),
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        output = process.communicate(timeout=max(deadline - start, 0))[0]
        outcome = "failed" if process.returncode else "passed"
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGINT)
        try:
            output = process.communicate(timeout=10)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            output = process.communicate()[0]
        outcome = "ran out of time"
    step = Step(name, outcome, time.monotonic() - start, output.strip())
    print(f"{name}: {outcome}, {step.seconds:.0f} s", flush=True)
    return step


def passed_on_a_gpu(results: Path) -> int:
    """A test's name ends with its back end. One that did not pass has a child that says why."""
    tests = ElementTree.parse(results).iter("testcase") if results.exists() else ()
    return sum("-gpu" in each.get("name", "") and len(each) == 0 for each in tests)


def check(wheels: Path, out: Path, seconds: float) -> bool:
    end, site = time.monotonic() + seconds - 15, ROOT / "build" / "gpu-machine"
    shutil.rmtree(site, ignore_errors=True)
    out.mkdir(parents=True, exist_ok=True)
    (out / "tests.xml").unlink(missing_ok=True)
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    for variable, folder in ("PYTHONPATH", site), ("PATH", site / "bin"):
        environment[variable] = os.pathsep.join(filter(None, [str(folder), os.getenv(variable)]))

    python, install = sys.executable, [*PIP, "install", "--no-index", "--no-deps", "--target", site]
    n_workers = min(os.cpu_count() or 1, 8)
    absent = lacking(wheels)
    setup = {"wheels": [*install, *absent]} if absent else {}
    setup["build"] = [*install, "--no-build-isolation", ROOT]
    checks = {
        "engines": [python, "-m", "nubin_xp"],
        "benchmark": [python, "-m", "bench", "gpu/index", "gpu/count", "--out", out],
        "tests": [
            *(python, "-m", "pytest", "-q", "--tb=short", "-rf", "-n", n_workers, *TESTS),
            *("--dist=worksteal", "--maxfail=40", f"--junitxml={out / 'tests.xml'}"),
        ],
    }
    steps: list[Step] = []
    for name, command in (setup | checks).items():
        deadline = min(end, time.monotonic() + seconds / 4) if name == "benchmark" else end
        steps.append(run(name, command, environment, deadline))
        if name in setup and steps[-1].outcome != "passed":
            break

    n_passed = passed_on_a_gpu(out / "tests.xml")
    lines = [f"{each.name}: {each.outcome}, {each.seconds:.0f} s" for each in steps]
    lines.append(f"{n_passed} tests passed on a GPU")
    lines += [f"\n== {each.name}\n{each.output}" for each in steps]
    (out / "report.txt").write_text("\n".join(lines) + "\n", "utf-8")
    print(f"{n_passed} tests passed on a GPU. The report is {out / 'report.txt'}")
    return n_passed > 0 and all(each.outcome == "passed" for each in steps)


def main() -> None:
    parser = argparse.ArgumentParser("python -m tests.gpu_machine", description=__doc__)
    add = parser.add_argument
    add("command", choices=["gather", "check"])
    add("--wheels", type=Path, default=ROOT / "wheelhouse", help="the folder of gathered wheels")
    add("--python-version", default="3.12", help="that of the GPU machine, for gather")
    add("--out", type=Path, default=ROOT / "bench-results" / "gpu", help="the report's folder")
    add("--seconds", type=float, default=480, help="check ends within this time")
    options = parser.parse_args()
    if options.command == "gather":
        gather(options.wheels, options.python_version)
    elif not check(options.wheels.resolve(), options.out.resolve(), options.seconds):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
