"""Rehearsals of the check of a GPU machine: its steps, its report and its timings."""

import contextlib
import fnmatch
import re
import sys

import pytest

from bench.cases import all_cases, gpu
from bench.timing import measure

from .. import gpu_machine
from ..gpu_machine import Step
from ..support import cuda_host
from ..support.processes import output_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the check is for Linux")
STEPS = gpu_machine.check_steps()
TIMED = [
    case
    for case in all_cases()
    if any(fnmatch.fnmatchcase(case.name, str(a)) for s in STEPS.values() for a in s.command)
]


def test_the_check_has_every_timing_that_needs_a_gpu():
    left_out = {case.name for case in gpu.cases()} - {case.name for case in TIMED}
    assert left_out == {"gpu/python", "gpu/compile", "gpu/machine code"}


@pytest.mark.parametrize("case", TIMED, ids=lambda case: case.name)
def test_each_operation_is_timed_beside_the_librarys_own_way(case, monkeypatch):
    """Tensors on the CPU go through the emulated kernel, and NumPy runs CuPy's contenders."""
    pytest.importorskip("torch")
    monkeypatch.setattr(gpu, "PLACES", {"cupy": "numpy", "torch": "torch"})
    for name, size in {"DISTINCT": 500, "LARGE": 1000, "EMBEDDED_ROWS": 4}.items():
        monkeypatch.setattr(gpu, name, size)
    with contextlib.ExitStack() as stack:
        cuda_host.install(monkeypatch, stack)
        result = measure(case, 0)
    assert not result.failed
    assert "cuda/torch" in result.timings, result
    assert any(contender.startswith("torch") for contender in result.timings), result


def python(code, **options):
    return Step([sys.executable, "-S", "-c", code], **options)


@pytest.fixture
def check(monkeypatch, tmp_path):
    """Runs the check with other steps, and returns its verdict and its report."""
    monkeypatch.setattr(gpu_machine, "WORK", tmp_path / "work")
    monkeypatch.setattr(gpu_machine, "GRACE_SECONDS", 0)
    monkeypatch.setattr(gpu_machine, "OFTEN_MISSING", [])
    monkeypatch.setattr(gpu_machine, "USUALLY_THERE", [])
    setup_steps = gpu_machine.setup_steps

    def quick_setup(wheels):
        return {name: python("", is_setup=True) for name in setup_steps(wheels)}

    def run(steps, seconds=60, only=()):
        monkeypatch.setattr(gpu_machine, "check_steps", lambda: steps)
        report = tmp_path / "out" / "report.txt"
        verdict = gpu_machine.check(tmp_path / "wheels", report, seconds, list(only))
        assert list(report.parent.iterdir()) == [report]
        return verdict, report.read_text()

    monkeypatch.setattr(gpu_machine, "setup_steps", quick_setup)
    return run


def test_a_missing_wheel_stops_the_check_at_once(check, monkeypatch, capsys):
    monkeypatch.setattr(gpu_machine, "OFTEN_MISSING", ["pytest", "an-absent-package"])
    verdict, report = check({"first": python("")})
    assert not verdict
    assert "build: not run\nfirst: not run" in report
    assert ": an-absent-package. Run `gather`" in capsys.readouterr().out


def test_the_report_is_rewritten_after_each_step_and_the_tail_is_printed(check, tmp_path, capsys):
    steps = {
        "first": python("raise SystemExit('the cause')"),
        "second": python(f"print(repr(open('{tmp_path}/out/report.txt').read()))"),
        "third": Step(["an-absent-program"]),
    }
    verdict, report = check(steps)
    assert not verdict
    assert re.search(r"first: failed, \d+ s\\nsecond: started\\nthird: not run.*the cause", report)
    assert "third: skipped" in report
    assert re.search(r"first: failed, \d+ s\n +the cause", capsys.readouterr().out)


@pytest.mark.parametrize(
    "line",
    [
        "  FAILED cuda/torch: it raises AssertionError",
        "========= Error: Race reported between Write access",
        "========= Invalid __global__ read of size 4 bytes",
        "  cuda, through CuPy: a kernel does not compile or load (CompileException)",
    ],
)
def test_a_printed_failure_counts_with_no_exit_status(check, line, capsys):
    verdict, report = check({"first": python(f"print({line!r}, *range(99), sep=chr(10))")})
    assert not verdict
    assert "first: failed" in report
    assert line in capsys.readouterr().out


def test_one_step_reruns_with_no_build_and_keeps_the_other_results(check, capsys):
    _, report = check({"first": python("print('earlier')"), "second": python("1 / 0")})
    assert "build: passed" in report
    assert "check --only second\n" in report
    _, report = check({"first": python("1 / 0"), "second": python("")}, only=["second"])
    assert "build" not in report
    assert re.search(r"first: passed.*second: passed.*earlier", report, re.S)


SUITE = """
import time, warnings, pytest
@pytest.mark.parametrize("backend", ["torch-auto-gpu"])
def test_a_warning_of_a_library(backend):
    warnings.warn("`torch.jit.script_method` is deprecated", DeprecationWarning)
def test_our_warning():
    warnings.warn("nubin_xp is not using its CUDA engine", RuntimeWarning)
def test_a_long_one():
    time.sleep(600)
def test_the_last():
    raise AssertionError
"""


@pytest.mark.build
@pytest.mark.parametrize("has_failure", [False, True])
def test_tests_that_there_was_no_time_for_are_not_run(check, tmp_path, monkeypatch, has_failure):
    """pytest has the check's own options, and the project's rule that warnings are errors."""
    (tmp_path / "test_suite.py").write_text(SUITE)
    (tmp_path / "pytest.ini").write_text("[pytest]\nfilterwarnings = error\n")
    command = STEPS["suite"].command
    command = [*command[: command.index("-n")], "-n", "1", tmp_path / "test_suite.py"]
    wait = gpu_machine.subprocess.Popen.wait

    def until_the_long_test(process, timeout=None):
        """The time is up once that test has begun, however busy the machine is."""
        log = tmp_path / "work" / "suite.jsonl"
        while timeout and "pytest" in process.args and not is_stuck(log):
            with contextlib.suppress(gpu_machine.subprocess.TimeoutExpired):
                return wait(process, 0.1)
        return wait(process, 0 if timeout and "pytest" in process.args else timeout)

    def is_stuck(log):
        return log.exists() and 'long_one", "cut off' in log.read_text()

    monkeypatch.setattr(gpu_machine.subprocess.Popen, "wait", until_the_long_test)
    selection = [] if has_failure else ["-k", "not our_warning"]
    verdict, report = check({"suite": Step(command + selection)})
    assert verdict != has_failure
    assert f"suite: {'failed' if has_failure else 'unfinished'}" in report
    assert re.search(r"1 cut off, (1 failed, )?1 not run, 1 passed\n1 tests passed on a", report)
    assert re.search(r"cut off after \d+ s: \S*test_a_long_one", report)
    assert ("RuntimeWarning: nubin_xp is not using" in report) == has_failure


@pytest.mark.build
def test_the_time_on_the_host_is_printed_with_no_gpu():
    pytest.importorskip("torch")
    printed = output_of(sys.executable, "-m", "tests.gpu_machine", "host-time")
    for operation in "index", "count", "interp", "histogram", "summarize":
        assert re.search(rf"(?m)^{operation} +[\d.]+ +[\d.]+$", printed)
