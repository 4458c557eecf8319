"""The benchmark's own logic. Nothing here depends on how long anything takes."""

# ruff: noqa: RUF001  # The manual writes "times" with the multiplication sign.

import fnmatch
import json
import re
from fractions import Fraction

import numpy as np
import pytest

from bench import __main__ as command
from bench import demo, manual, occupancy, paper, plots, report, tables
from bench.cases import all_cases
from bench.contenders import CPU_PEERS
from bench.data import Missing
from bench.model import Case, Contender, Result, Run, Setup, Timing
from bench.targets import TARGETS
from bench.timing import measure
from bench.verdicts import Finding, faster, judge_targets, memory, within

from ..support.processes import ROOT, run_python


def test_a_wrong_result_is_never_timed():
    contenders = {
        "wrong": lambda: Contender(lambda: np.array([1]), np.array([2])),
        "broken": lambda: Contender(lambda: 1 / 0),
        "right": lambda: Contender(lambda: np.array([2]), np.array([2])),
    }
    result = measure(Case("case", lambda: Setup(1, contenders)), 0)
    assert list(result.timings) == ["right"]
    assert "FAILED wrong: its result differs" in report.format_result(result)
    assert "FAILED broken: it raises ZeroDivisionError" in report.format_result(result)


def test_an_error_while_timing_is_recorded():
    answers = iter([1])
    result = measure(
        Case("case", lambda: Setup(1, {"once": lambda: Contender(answers.__next__)})), 0
    )
    assert not result.timings
    assert "FAILED all: it raises StopIteration" in report.format_result(result)


def test_no_case_loses_the_others_and_resuming_goes_on_past_a_crash(tmp_path, monkeypatch):
    set_up, answers = [], {"wrong": 1, "crashing": None, "right": 2}

    def make_case(name):
        def setup():
            set_up.append(name)
            if answers[name] is None:
                raise KeyboardInterrupt
            return Setup(1, {"native": lambda: Contender(lambda: answers[name], 2)})

        return Case(name, setup, quick=True, effort=0)

    monkeypatch.setattr(command, "all_cases", lambda: list(map(make_case, answers)))
    monkeypatch.setattr(plots, "draw_plots", lambda *_: [])
    arguments = ["--out", str(tmp_path)]
    with pytest.raises(KeyboardInterrupt):
        command.main(arguments)
    answers["crashing"] = 2
    with pytest.raises(SystemExit, match=r"^FAILED wrong: native[^\n]*$"):
        command.main([*arguments, "--resume"])
    answers["wrong"] = 2
    command.main([*arguments, "--resume"])
    assert set_up == ["wrong", "crashing", "right", "wrong", "crashing", "wrong"]
    saved = Run.load(tmp_path / "results.json").results
    assert [list(result.timings) for result in saved.values()] == [["native"]] * 3


def make_result(name, seconds, spread=0.0, **fields):
    timings = {
        who: Timing(each, each, each * (1 + spread), 3, "int64", None, 2 * 10**6)
        for who, each in seconds.items()
    }
    return Result(name, 1, 10**9, timings, **fields)


@pytest.mark.parametrize(
    ("fields", "is_noisy"), [({}, False), ({"spread": 0.3}, True), ({"cpu_share": 0.5}, True)]
)
def test_a_noisy_run_says_so(fields, is_noisy):
    result = make_result("case", {"native": 1}, **fields)
    assert ("noisy" in report.format_result(result)) == is_noisy
    assert ("This run was noisy" in report.describe_noise(Run({}, {"case": result}))) == is_noisy


def test_one_wild_timing_makes_a_case_noisy():
    result = make_result("case", {"native": 1, "floor": 1, "peer": 9})
    result.timings["native"].high = 1.4
    assert not result.is_noisy
    result.timings["native"].high = 1.6
    assert result.is_noisy


def test_a_missing_peer_is_listed_as_skipped():
    def absent():
        raise Missing("it is not installed")

    contenders = {"ours": lambda: Contender(lambda: np.ones(1)), "peer": absent}
    result = measure(Case("case", lambda: Setup(1, contenders)), 0)
    assert list(result.timings) == ["ours"]
    assert "skipped peer: it is not installed" in report.format_result(result)


def test_verdicts():
    result = make_result("ran", {"native": 2, "slow": 40, "quick": 6}, failed={"broken": "why"})
    targets = [faster(20, "slow"), faster(5, ["slow", "quick", "absent"]), faster(1, "absent")]
    targets += [
        within(0.5, "quick"),
        within(0.3, "quick"),
        memory(2, "native"),
        memory(1, "native"),
        faster(1, "slow", "broken"),
    ]
    titled = {str(i): [("ran", check)] for i, check in enumerate(targets)}
    titled["not run"] = [("other", targets[0])]
    found = [verdict.status for verdict in judge_targets(titled, [result])]
    assert found == ["met", "MISSED", "skipped", "met", "MISSED", "met", "MISSED", "FAILED"]


def test_a_sweep_is_one_target_judged_by_its_worst_case():
    def result(name, ours):
        return make_result(name, {"native": ours, "peer": 12})

    targets = {name: [(f"{name}/*", faster(3, "peer"))] for name in ("sweep", "other")}
    results = map(result, ("sweep/1", "sweep/2", "sweep/3", "other/1"), (1, 6, 2, 3))
    assert list(judge_targets(targets, results)) == [
        ("MISSED", "sweep", [Finding("MISSED", "sweep/2", "native >= 3x peer", "2.00x")]),
        ("met", "other", [Finding("met", "other/1", "native >= 3x peer", "4.0x")]),
    ]


def run_bench(*arguments):
    """In a process of its own, since it sets the threads and modes of other libraries."""
    return run_python("from bench.__main__ import main; main()", *arguments, "--seconds", 0)


@pytest.mark.build
def test_it_writes_json_and_plots(tmp_path):
    pytest.importorskip("matplotlib")
    cases = "size/1", "size/100", "small/summaries", "dropin/1x10", "dropin/10x10"
    printed = run_bench(*cases, "--out", tmp_path)
    record = json.loads((tmp_path / "results.json").read_text())
    assert record["machine"]["versions"]["numpy"] == np.__version__
    assert {"native", "portable", "floor"} <= record["results"][0]["timings"].keys()
    for name in "size.png", "dropins.png":
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    assert "Targets" not in printed


def test_any_case_gets_a_plot_and_verdicts_are_given_when_asked_for(tmp_path):
    pytest.importorskip("matplotlib")
    printed = run_bench("small/ten values", "--targets", "--out", tmp_path)
    assert "small/ten values" in printed.partition("Targets")[2]
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_the_manual_takes_a_runs_figures_and_lists_each_loss():
    machine = {"cpu": "a CPU", "cpus": 2, "instruction set": "avx2", "system": "Linux"}
    results = [
        make_result("image/uint8/lookup", {"native": 0.5, "cv2.LUT": 0.25, "lut[x]": 1.5}),
        make_result("interp", {"native": 2, "floor": 1, "np.interp": 60}, cpu_share=0.5),
    ]
    run = Run(machine | {"versions": {"numpy": "2.4.6"}}, {each.name: each for each in results})
    page = manual.replace_tables((ROOT / "docs" / "benchmark.md").read_text("utf-8"), run)
    assert "| `lookup`, uint8 to uint8 | 0.50 | 0.50× `cv2.LUT`, 3.0× `lut[x]` |" in page
    assert "| `interp` † | 2.0 | 1.0 | 30× `np.interp` |" in page
    losses = page.partition("## Where a peer wins")[2].partition("\n## ")[0]
    assert re.findall(r"(?m)^\| `.*", losses) == [
        "| `lookup`, uint8 to uint8 | `cv2.LUT` | 2.0× | |"
    ]
    assert "| `image/uint8/lookup`: 0.50x (wanted: native >= 1.2x cv2.LUT) |" in page
    assert manual.replace_tables(page, run) == page
    readme = manual.replace_tables((ROOT / "README.md").read_text("utf-8"), run)
    assert "One thread of a CPU, avx2" in readme
    assert "This run was noisy" in readme
    assert "| `lookup` of a uint8 image | 0.50× `cv2.LUT`, 3.0× `lut[x]` |" in readme


def test_every_target_and_every_row_of_the_manual_names_a_case():
    names = [case.name for case in all_cases()]
    for checks in TARGETS.values():
        assert all(fnmatch.filter(names, pattern) for pattern, _ in checks)
    assert tables.CAUSES.keys() <= TARGETS.keys()
    patterns = [row.case for row in (*tables.list_rows(), *tables.HEADLINE)]
    for pattern in *patterns, *tables.INDEX_CASES, *tables.MEMORY, *tables.CUDA:
        assert fnmatch.filter(names, pattern), pattern


@pytest.mark.parametrize("dtype", ["int64", ">f4", "longdouble"])
@pytest.mark.build
def test_users_own_files(tmp_path, dtype):
    np.save(tmp_path / "x.npy", np.asfortranarray([[1, 2**53 + 3], [5, 6]], dtype))
    np.save(tmp_path / "edges.npy", [2.0, 2**53 + 4])
    printed = run_bench(
        *("--values", tmp_path / "x.npy", "--edges", tmp_path / "edges.npy", "--out", tmp_path)
    )
    assert "portable" in printed
    inexact = re.findall(r"skipped (.*): its result differs from the exact one", printed)
    assert any("np.searchsorted" in names.split(", ") for names in inexact) == (dtype == "int64")
    results = json.loads((tmp_path / "results.json").read_text())["results"]
    assert [each["name"] for each in results] == ["own/index", "own/count", "own/lookup"]
    assert {*CPU_PEERS} <= results[0]["timings"].keys() | results[0]["skipped"].keys()


@pytest.mark.build
def test_users_own_tables(tmp_path, rng):
    pytest.importorskip("matplotlib")
    np.save(tmp_path / "x.npy", rng.normal(size=(100, 2)))
    np.save(tmp_path / "a.npy", [-1.0, 0, 2])
    np.save(tmp_path / "b.npy", [0, 1])
    run_bench(
        *("--values", tmp_path / "x.npy", "--edges", tmp_path / "a.npy"),
        *("--edges", tmp_path / "b.npy", "--operation", "features", "--operation", "joint"),
        *("--only", "native", "--only", "np.histogramdd", "--out", tmp_path),
    )
    results = json.loads((tmp_path / "results.json").read_text())["results"]
    assert [list(each["timings"]) for each in results] == [["native"], ["native", "np.histogramdd"]]
    assert (tmp_path / "own.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["size/1", "--only", "nativ"], "--only 'nativ' is none of these cases' contenders"),
        (["sise/*"], "no case matches 'sise/*'"),
        (["size/1", "--write-manual"], "--write-manual needs every case"),
        (["--operation", "count"], "--operation needs both"),
        (["size/1", "--other-python", "no-such-python"], "no-such-python"),
    ],
)
def test_an_unknown_name_is_an_error(capsys, arguments, cause):
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert cause in capsys.readouterr().err


@pytest.mark.build
def test_the_cuda_kernels_machine_code_is_as_short_as_intended():
    """A count of instructions, which takes no clock."""
    (case,) = (case for case in all_cases() if case.name == "gpu/machine code")
    result = measure(case, 0)
    if result.skipped:
        pytest.skip(result.skipped["all"])
    assert not result.failed
    assert result.facts["instructions a value"] <= 25
    assert result.facts["spills"] == result.facts["loads of x below 16 bytes"] == 0


@pytest.mark.parametrize("content", [b"", b"1,2,3", "objects", "cut short", "unsorted", "absent"])
def test_bad_files_get_a_plain_error(tmp_path, capsys, content):
    good, bad = tmp_path / "good.npy", tmp_path / "bad.npy"
    np.save(good, [1.0, 2])
    if content in ("objects", "unsorted"):
        np.save(bad, np.array([2, 1], object if content == "objects" else int))
    elif content != "absent":
        bad.write_bytes(good.read_bytes()[:-3] if content == "cut short" else content)
    with pytest.raises(SystemExit):
        command.main(["--values", str(good), "--edges", str(bad)])
    assert "edges must be" in capsys.readouterr().err


def test_the_demo_bins_the_flights_on_the_native_engine(capsys):
    demo.main()
    printed = capsys.readouterr().out
    assert "336,776 departure delays" in printed
    assert "Engine: native" in printed
    assert "nb.digitize" in printed.partition("One day's flights")[2]


def test_the_papers_model():
    assert occupancy.predict_by_paper(3, 3) == [Fraction(each, 10) for each in (4, 3, 2, 1)]
    assert occupancy.predict_by_paper(6, 4) == occupancy.enumerate_patterns(6, 4)
    for _, printed, computed in occupancy.compare_printed_values():
        assert computed == pytest.approx(printed, rel=2e-3)


def test_real_occupancies_are_binomial_and_not_the_papers():
    measured = [float(each) for each in occupancy.measure_tables(64, 64, trials=200)[:3]]
    assert measured == pytest.approx(
        list(map(float, occupancy.predict_binomial(64, 64)[:3])), abs=0.015
    )
    assert measured[0] < occupancy.predict_by_paper(64, 64)[0] - 0.1


@pytest.mark.build
def test_the_paper_is_reproduced_by_one_command(tmp_path):
    pytest.importorskip("matplotlib")
    paper.main(["--rehearse", "--out", str(tmp_path)])
    run = Run.load(tmp_path / "results.json")
    assert len(run.results["paper/bins/512"].timings) == 5
    assert len(run.results["paper/cells/50"].timings) == 12
    assert "| 512 | the paper's model | 0.500 | 0.250 |" in manual.RENDERERS["occupancy"](run)
    assert manual.RENDERERS["paper"](run).count("× |") >= 10
    assert (tmp_path / "paper.png").read_bytes().startswith(b"\x89PNG")
