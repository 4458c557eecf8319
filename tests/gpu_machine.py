"""The check of a GPU machine that has no network: `gather` beforehand, and then `check` there.

Run it as ``python -m tests.gpu_machine``, in a checkout. It needs only the standard library and
pip, and installs only into the checkout's build folder. `host-time` needs torch, and no GPU.
"""

import argparse
import collections
import contextlib
import hashlib
import importlib.metadata
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from .support import cuda_outcomes
from .support.cuda_outcomes import CUT_OFF, NOT_RUN
from .support.processes import ROOT

OFTEN_MISSING = ["array-api-compat", "array-api-strict", "dask", "pytest-xdist", "cmake", "ninja"]
USUALLY_THERE = ["numpy", "torch", "scikit-build-core", "nanobind", "pytest", "hypothesis"]
PIP = sys.executable, "-m", "pip", "--disable-pip-version-check"
WORK = ROOT / "build" / "gpu-machine"  # It has the installs, the logs and the earlier results.
PASSED, FAILED, UNFINISHED, SKIPPED = "passed", "failed", "unfinished", "skipped"
# How the benchmark, compute-sanitizer and `python -m nubin_xp` print a failure. The last exits with
# 0 all the same, and a step that is interrupted has no exit status.
FAILURE = re.compile(r"(?m)^(?: *FAILED |=+ (?:Error|Invalid)|.*kernel does not compile or load).*")
GRACE_SECONDS = 8  # A step that was interrupted has this long to end.


def gather(wheels: Path, python_version: str, cuda: int) -> None:
    only_wheels = "--only-binary=:all:", "--python-version", python_version
    wanted = *OFTEN_MISSING, f"cuda-bindings=={cuda}.*"
    subprocess.run([*PIP, "download", "-q", *only_wheels, "-d", wheels, *wanted], check=True)
    for wheel in wheels.glob("numpy-*"):  # The machine's CuPy and torch go with its own.
        wheel.unlink()


class Step(NamedTuple):
    command: list
    weight: float = 1  # Steps share the time that is left in proportion to this.
    variables: dict[str, str] | None = None
    # The later steps need it, so the check stops if it fails.
    is_setup: bool = False
    # It is a list of tests or timings, and those that it had time for count.
    may_stop_early: bool = True


class Result(NamedTuple):
    outcome: str = NOT_RUN
    seconds: float = 0
    output: str = ""
    counts: str = ""  # Of its tests, by outcome.
    n_passed_on_a_gpu: int = 0

    def headline(self, name: str) -> str:
        seconds = f"{self.seconds:.0f} s" if self.seconds else ""
        return f"{name}: {', '.join(filter(None, [self.outcome, seconds, self.counts]))}"


def find_missing_packages(wheels: Path) -> list[str]:
    gathered = {wheel.name.partition("-")[0].replace("_", "-") for wheel in wheels.glob("*.whl")}
    absent = [name for name in OFTEN_MISSING + USUALLY_THERE if not is_installed(name)]
    return [name for name in absent if name not in gathered]


def is_installed(name: str) -> bool:
    return any(importlib.metadata.distributions(name=name))


def hash_native_sources() -> str:
    """Python is imported from the checkout, so only a change to these needs another build."""
    files = sorted(path for path in (ROOT / "nubin_xp" / "_native").rglob("*") if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def setup_steps(wheels: Path) -> dict[str, Step]:
    """Return the installs that no earlier run has made, and then a trial of the imports."""
    site, commands = WORK / "site", {}
    install = *PIP, "install", "--no-index", "--no-deps", "--upgrade", "--target", site
    in_site = {path.name.partition("-")[0].lower() for path in site.glob("*.dist-info")}
    names = {wheel: wheel.name.partition("-")[0].lower() for wheel in wheels.glob("*.whl")}
    if absent := [w for w, name in names.items() if not (name in in_site or is_installed(name))]:
        commands["wheels"] = [*install, *absent]
    modules = "array_api_compat, array_api_strict, dask.array, hypothesis, xdist"
    commands["imports"] = [sys.executable, "-c", f"import {modules}"]
    if not (WORK / f"built-{hash_native_sources()}").exists():
        commands["build"] = [*install, "--no-build-isolation", ROOT]
    return {name: Step(each, 100, None, True, False) for name, each in commands.items()}


def check_steps() -> dict[str, Step]:
    """Return the steps by name, with the most telling first."""
    # A warning that only a GPU draws from torch, CuPy or JAX is shown, and fails no test. Ours,
    # that the kernel is not being used, does.
    warnings = "-W", "default", "-W", "error:nubin_xp"
    plugin = "-p", cuda_outcomes.__name__
    pytest = sys.executable, "-m", "pytest", *plugin, *warnings, "-q", "--tb=short", "-rs"

    def tests(*selection: str) -> list:
        workers = "-n", min(os.cpu_count() or 1, 8), "--dist=worksteal"
        return [*pytest, "--maxfail=40", *workers, *selection]

    def timings(*patterns: str) -> list:
        options = "--targets", "--seconds", 0.1, "--out", WORK / "timings"
        return [sys.executable, "-m", "bench", *(f"gpu/{each}" for each in patterns), *options]

    def sanitized(tool: str, sinks: str) -> Step:
        options = "--error-exitcode=1", "--report-api-errors=no", "--kernel-name=kns=nubin_"
        options += ("--launch-timeout=120",)  # Importing torch takes longer than its default.
        selection = "tests/devices/test_cuda.py", "-k", f"torch-auto-gpu and {sinks}"
        command = ["compute-sanitizer", f"--tool={tool}", *options, *pytest, *selection]
        # Within a memory pool, a read beyond an array would go unseen.
        return Step(command, 2, {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"})

    graphs, jax = "tests/devices/test_cuda_graphs.py", "tests/devices/test_jax_devices.py"
    ignored = graphs, jax, "tests/devices/test_machine_check.py"
    kernel = "tests/devices", *(f"--ignore={path}" for path in ignored)
    no_cupy = {"PYTHONPATH": str(ROOT / "tests" / "support" / "no_cupy")}
    targets = "index", "count", "interp", "index/10000 values"
    operations = "lookup locate summary histogram searchsorted joint table embedding*".split()
    return {
        "engines": Step([sys.executable, "-m", "nubin_xp"], may_stop_early=False),
        "kernel": Step(tests(*kernel, "-k", "gpu"), 4),
        "targets": Step(timings(*targets), 2),
        "graphs": Step(tests(graphs, "-k", "gpu"), 2),
        "memcheck": sanitized("memcheck", "every_sink"),
        # A summary races by design: it reads a pivot or an extreme to see if it needs an atomic.
        "racecheck": sanitized("racecheck", "every_sink and not summarize"),
        "jax": Step(tests(jax, "-k", "gpu"), 1.5),
        "operations": Step(timings(*operations), 2),
        "data": Step(timings("*/*"), 2),
        "no-cupy": Step(tests(*kernel, "-k", "torch-auto-gpu"), 2, no_cupy),
        "suite": Step(tests("--ignore=tests/devices", "-k", "gpu")),
    }


def environment_for(step: Step, outcomes: Path) -> dict[str, str]:
    own = {"PYTHONUNBUFFERED": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    own |= {cuda_outcomes.VARIABLE: str(outcomes)} | (step.variables or {})
    for variable, folder in ("PYTHONPATH", WORK / "site"), ("PATH", WORK / "site" / "bin"):
        folders = own.get(variable), str(folder), os.environ.get(variable)
        own[variable] = os.pathsep.join(filter(None, folders))
    # Started from a worker of another run, a step's pytest would take itself for that worker.
    return {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_XDIST_")} | own


def run_command(command: list, environment: dict, log: Path, seconds: float) -> int | None:
    """Return the exit status, or None if the command was interrupted for lack of time."""
    with log.open("w") as file:
        options = {"stdout": file, "stderr": file, "start_new_session": True}
        process = subprocess.Popen(list(map(str, command)), cwd=ROOT, env=environment, **options)
    try:
        return process.wait(seconds)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGINT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(GRACE_SECONDS)
        return None
    finally:
        with contextlib.suppress(ProcessLookupError):  # A worker may still hold the GPU.
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def run_step(name: str, step: Step, seconds: float) -> Result:
    log, outcomes, start = WORK / f"{name}.log", WORK / f"{name}.jsonl", time.monotonic()
    outcomes.unlink(missing_ok=True)
    environment = environment_for(step, outcomes)
    if not shutil.which(step.command[0], path=environment["PATH"]):
        return Result(SKIPPED, output=f"{step.command[0]} is not installed")
    status = run_command(step.command, environment, log, seconds)
    output = [log.read_text("utf-8", "replace").strip()]

    failures = FAILURE.findall(output[0])
    tests = cuda_outcomes.read_outcomes(outcomes)
    counts = collections.Counter(outcome for outcome, _ in tests.values())
    if status is None:  # pytest may have had no time to show these.
        output += [f"{k} failed:\n{text}" for k, (each, text) in tests.items() if each == FAILED]
        files = collections.Counter(
            test.partition("::")[0] for test, (outcome, _) in tests.items() if outcome == NOT_RUN
        )
        output += [f"{NOT_RUN}: {count} tests of {file}" for file, count in files.items()]
        started = {test: float(at) for test, (each, at) in tests.items() if each == CUT_OFF}
        # One that has run for long may be a kernel that hangs.
        output += [f"{CUT_OFF} after {time.time() - at:.0f} s: {k}" for k, at in started.items()]
        output.append(f"It was interrupted after {seconds:.0f} s.")
    output += failures[:10]  # Here they are in the tail that is printed.
    if status or failures or counts[FAILED] or (status is None and not step.may_stop_early):
        outcome = FAILED
    elif status is None:
        outcome = UNFINISHED
    else:
        outcome = SKIPPED if set(counts) == {SKIPPED} else PASSED
    return Result(
        outcome,
        time.monotonic() - start,
        "\n".join(output),
        ", ".join(f"{count} {each}" for each, count in sorted(counts.items())),
        # The name of a test has its back end.
        sum("-gpu" in test and each == PASSED for test, (each, _) in tests.items()),
    )


def write_report(report: Path, results: dict[str, Result]) -> str:
    """Rewrite the report, and return the summary with which it begins."""
    lines = [result.headline(name) for name, result in results.items()]
    n_passed = sum(result.n_passed_on_a_gpu for result in results.values())
    lines.append(f"{n_passed} tests passed on a GPU")
    left = [name for name in check_steps() if results[name].outcome not in (PASSED, SKIPPED)]
    if left:
        lines.append(f"To run the rest: python -m tests.gpu_machine check --only {' '.join(left)}")
    outputs = [f"\n== {name}\n{each.output}" for name, each in results.items() if each.output]
    report.write_text("\n".join(lines + outputs) + "\n", "utf-8")
    (WORK / "results.json").write_text(json.dumps(results), "utf-8")
    return "\n".join(lines)


def check(wheels: Path, report: Path, seconds: float, only: list[str]) -> bool:
    """Run the steps. Return whether none of them failed, and some test passed on a GPU."""
    end, earlier = time.monotonic() + seconds - GRACE_SECONDS, WORK / "results.json"
    for folder in WORK, report.parent:
        folder.mkdir(parents=True, exist_ok=True)
    setup, checks = setup_steps(wheels), check_steps()
    results = dict.fromkeys(setup | checks, Result())
    if only and earlier.exists():
        stored = json.loads(earlier.read_text("utf-8"))
        results |= {name: Result(*stored[name]) for name in checks if name in stored}
    if missing := find_missing_packages(wheels):
        reason = f"Neither installed nor in {wheels}: {', '.join(missing)}. Run `gather` first."
        write_report(report, {"wheels": Result(FAILED, output=reason)} | results)
        print(reason)
        return False

    steps = setup | {name: checks[name] for name in only or checks}
    results |= dict.fromkeys(steps, Result())
    for position, (name, step) in enumerate(steps.items()):
        if (left := end - time.monotonic()) <= 0:
            break
        # Most steps end early, so each may take twice its share.
        share = 2 * step.weight / sum(each.weight for each in list(steps.values())[position:])
        write_report(report, results | {name: Result("started")})
        result = results[name] = run_step(
            name, step, left * (1 if step.is_setup else min(share, 1))
        )
        tail = result.output.splitlines()[-25 if result.outcome == FAILED else -6 :]
        print(result.headline(name), *(line[:160] for line in tail), sep="\n    ", flush=True)
        if step.is_setup and result.outcome != PASSED:
            break
        if name == "build":
            for stale in WORK.glob("built-*"):
                stale.unlink()
            (WORK / f"built-{hash_native_sources()}").touch()
    print(f"\n{write_report(report, results)}\nThe report is {report}")
    has_failed = any(results[name].outcome == FAILED for name in steps)
    return not has_failed and any(result.n_passed_on_a_gpu for result in results.values())


def main() -> None:
    parser = argparse.ArgumentParser("python -m tests.gpu_machine", description=__doc__)
    add, steps = parser.add_argument, list(check_steps())
    add("command", choices=["gather", "check", "host-time"])
    add("--wheels", type=Path, default=ROOT / "wheelhouse", help="the folder of gathered wheels")
    add("--python-version", default="3.12", help="that of the GPU machine, for gather")
    add("--cuda", type=int, default=13, help="the major version in its torch, for gather")
    add("--out", type=Path, default=ROOT / "bench-results" / "gpu", help="the folder of report.txt")
    add("--seconds", type=float, default=540, help="check ends within this time")
    add("--only", nargs="+", action="extend", choices=steps, default=[], help="the steps to run")
    options = parser.parse_args()
    if options.command == "gather":
        gather(options.wheels, options.python_version, options.cuda)
    elif options.command == "host-time":
        raise SystemExit(subprocess.call([sys.executable, "-m", "bench.host_time"], cwd=ROOT))
    else:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # The running step ends too.
        report = options.out.resolve() / "report.txt"
        if not check(options.wheels.resolve(), report, options.seconds, options.only):
            raise SystemExit(1)


if __name__ == "__main__":
    main()
