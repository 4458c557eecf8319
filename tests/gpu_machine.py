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
WITHOUT_CUPY = "without CuPy"


def gather(wheels: Path, python_version: str, cuda: int) -> None:
    only_wheels = "--only-binary=:all:", "--python-version", python_version
    wanted = *OFTEN_MISSING, f"cuda-bindings=={cuda}.*"
    subprocess.run([*PIP, "download", "-q", *only_wheels, "-d", wheels, *wanted], check=True)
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
    """A test's name has its back end. One that did not pass has a child that says why."""
    tests = ElementTree.parse(results).iter("testcase")
    return sum("-gpu" in each.get("name", "") and len(each) == 0 for each in tests)


def checks(out: Path) -> dict[str, tuple[float, list]]:
    """The most telling come first. Each has the share of the time that it may take."""

    def tests(name: str, *selection: str) -> list:
        options = "-q", "--tb=short", "-rf", "--maxfail=40", f"--junitxml={out / name}.xml"
        workers = "-n", min(os.cpu_count() or 1, 8), "--dist=worksteal"
        return [sys.executable, "-m", "pytest", *options, *workers, *selection]

    def timings(name: str, *operations: str) -> list:
        cases = [f"gpu/{operation}" for operation in operations]
        options = "--targets", "--seconds", 0.2, "--out", out / name
        return [sys.executable, "-m", "bench", *cases, *options]

    targets, others = ("index", "count", "interp"), "lookup locate summary histogram joint table"
    on_tensors = "tests/devices", "-k", "torch-auto-gpu and not compiled"
    return {
        "engines": (0.1, [sys.executable, "-m", "nubin_xp"]),
        "kernel": (0.25, tests("kernel", "tests/devices", "-k", "gpu")),
        "benchmark": (0.15, timings("targets", *targets)),
        f"kernel {WITHOUT_CUPY}": (0.15, tests("without-cupy", *on_tensors)),
        f"benchmark {WITHOUT_CUPY}": (0.1, timings("without-cupy", *targets)),
        "other timings": (0.2, timings("others", *others.split())),
        "tests": (1, tests("tests", "--ignore=tests/devices", "-k", "gpu")),
    }


def ahead(environment: dict[str, str], variable: str, folder: Path) -> dict[str, str]:
    folders = filter(None, [str(folder), environment.get(variable)])
    return environment | {variable: os.pathsep.join(folders)}


def check(wheels: Path, out: Path, seconds: float) -> bool:
    end, site = time.monotonic() + seconds - 15, ROOT / "build" / "gpu-machine"
    shutil.rmtree(site, ignore_errors=True)
    out.mkdir(parents=True, exist_ok=True)
    for stale in out.glob("*.xml"):
        stale.unlink()
    usual = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    usual = ahead(ahead(usual, "PYTHONPATH", site), "PATH", site / "bin")
    hiding_cupy = ahead(usual, "PYTHONPATH", ROOT / "tests" / "support" / "no_cupy")

    install, absent = (
        [*PIP, "install", "--no-index", "--no-deps", "--target", site],
        lacking(wheels),
    )
    setup = {"wheels": (1.0, [*install, *absent])} if absent else {}
    setup["build"] = 1.0, [*install, "--no-build-isolation", ROOT]
    steps: list[Step] = []
    for name, (share, command) in (setup | checks(out)).items():
        environment = hiding_cupy if name.endswith(WITHOUT_CUPY) else usual
        steps.append(run(name, command, environment, min(end, time.monotonic() + share * seconds)))
        if (name in setup and steps[-1].outcome != "passed") or time.monotonic() > end:
            break

    n_passed = sum(map(passed_on_a_gpu, out.glob("*.xml")))
    lines = [f"{each.name}: {each.outcome}, {each.seconds:.0f} s" for each in steps]
    lines += [f"{name}: not run" for name in list(setup | checks(out))[len(steps) :]]
    lines.append(f"{n_passed} tests passed on a GPU")
    lines += [f"\n== {each.name}\n{each.output}" for each in steps]
    (out / "report.txt").write_text("\n".join(lines) + "\n", "utf-8")
    print(f"{n_passed} tests passed on a GPU. The report is {out / 'report.txt'}")
    is_whole = len(steps) == len(setup | checks(out))
    return n_passed > 0 and is_whole and all(each.outcome == "passed" for each in steps)


def main() -> None:
    parser = argparse.ArgumentParser("python -m tests.gpu_machine", description=__doc__)
    add = parser.add_argument
    add("command", choices=["gather", "check"])
    add("--wheels", type=Path, default=ROOT / "wheelhouse", help="the folder of gathered wheels")
    add("--python-version", default="3.12", help="that of the GPU machine, for gather")
    add("--cuda", type=int, default=13, help="the major version in its torch, for gather")
    add("--out", type=Path, default=ROOT / "bench-results" / "gpu", help="the report's folder")
    add("--seconds", type=float, default=480, help="check ends within this time")
    options = parser.parse_args()
    if options.command == "gather":
        gather(options.wheels, options.python_version, options.cuda)
    elif not check(options.wheels.resolve(), options.out.resolve(), options.seconds):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
