"""Which engine runs, the environment variables, and `python -m nubin_xp`."""

import os

import numpy as np
import pytest

import nubin_xp as nb

from ..support.internals import dispatch, drivers, main
from ..support.processes import ROOT, run_python
from ..support.spies import watching_fast_path

WITHOUT_CUPY = os.pathsep.join([str(ROOT / "tests/support/no_cupy"), os.getenv("PYTHONPATH", "")])
MAIN = "import runpy; runpy.run_module('nubin_xp', run_name='__main__')"


def test_importing_and_using_it_loads_no_optional_library():
    code = """
        import sys, nubin_xp as nb
        nb.Bins([1]).count([2.0]), nb.histogram([1, 2]), nb.digitize([1], [1])
        print(*{"torch", "cupy", "jax", "dask", "pandas", "polars"} & sys.modules.keys())
    """
    assert run_python(code) == ""


def test_the_environment_sets_the_defaults():
    settings = {"NUBIN_XP_ENGINE": "search", "NUBIN_XP_THREADS": "3", "NUBIN_XP_ISA": "baseline"}
    report = run_python(MAIN, PYTHONPATH=WITHOUT_CUPY, **settings)
    for fact in nb.__version__, "engine: search", "threads: 3", "set: baseline", np.__version__:
        assert fact in report
    assert "native: available" in report
    assert "CuPy is not installed; on an NVIDIA GPU, install nubin_xp[cuda12]" in report


def test_openmp_limits_the_default_threads(monkeypatch, capsys):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setitem(drivers.DRIVERS, "torch", ())
    main()
    assert "threads: 1" in capsys.readouterr().out


def test_the_diagnosis_really_compiles_a_kernel(monkeypatch, capsys):
    pytest.importorskip("cupy")
    monkeypatch.setitem(drivers.DRIVERS, "torch", drivers.DRIVERS["cupy"])
    main()
    assert "a kernel compiles" in capsys.readouterr().out
    monkeypatch.setattr(drivers, "read_source", lambda: "no_such_type x;")
    main()
    assert "a kernel compiles" not in capsys.readouterr().out


@pytest.mark.parametrize("name", ["NUBIN_XP_ENGINE", "NUBIN_XP_THREADS", "NUBIN_XP_ISA"])
def test_a_bad_variable_is_named(name):
    with pytest.raises(AssertionError, match=f"ValueError: {name} must be"):
        run_python("import nubin_xp as nb; nb.Bins([1]).index([1])", **{name: "many"})


@pytest.mark.parametrize("engine", ["native", "portable", "search"])
def test_a_named_engine_is_really_used_even_for_one_value(engine, monkeypatch):
    bins, x, used = nb.Bins([1, 2]), np.ones(1), []
    bins.index(x)

    class Spy:
        def __init__(self, name, engine):
            self.name, self.engine = name, engine

        def __getattr__(self, method):
            used.append(self.name)
            return getattr(self.engine, method)

    for name, each in dispatch.ENGINES.items():
        monkeypatch.setitem(dispatch.ENGINES, name, Spy(name, each))
    calls = [
        lambda: nb.Bins([1]).index(x),
        lambda: bins.count(x),
        lambda: nb.digitize(x, bins.edges),
        lambda: nb.searchsorted(bins.edges, x, sorter=[0, 1]),
        lambda: nb.histogram(x),
        lambda: bins.index(x),
        lambda: nb.histogram2d(x, x),
        lambda: nb.interp(x, [1, 2], [3, 4]),
    ]
    for call in calls:
        used.clear()
        monkeypatch.setattr(dispatch, "_routes", {})
        with nb.config(engine=engine), watching_fast_path(lambda: used.append("native")):
            call()
        assert set(used) == {engine}


def test_an_engine_that_cannot_serve_raises():
    with nb.config(engine="native"), pytest.raises(RuntimeError, match="only NumPy arrays"):
        nb.Bins([1]).index(pytest.importorskip("array_api_strict").ones(1))
