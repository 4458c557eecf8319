"""The check of each kernel before its first use, and the errors for what is missing."""

import re
import sys
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import cuda_host
from ..support.internals import STORED_TYPES, dispatch, drivers, launch, self_check, sinks

BINS, X = nb.Bins([1, 4, 10]), np.float32([0, 4, 11])


@pytest.fixture
def unchecked(driverless, monkeypatch):
    monkeypatch.setattr(self_check, "_faults", {})
    cuda_host.launches.clear()
    return driverless


def test_the_kernel_and_the_launch_code_agree_on_fields_and_types():
    source = re.sub(r"//.*", "", drivers.read_source())
    job = re.search(r"struct Job {.*?;(.*?)i64 grids_at", source, re.S)[1]
    assert tuple(re.findall(r"(\w+)[,;]", job)) == sinks.SinkFields._fields
    short = [re.sub(r"([a-z])(?:loat|n?i?nt)", r"\1", name) for name in STORED_TYPES[:-1]]
    for name, members in ("Type", short), ("Field", sinks.FIELDS):
        assert re.search(rf"enum {name} {{ (.*) }}", source)[1].lower().split(", ") == members


def test_a_call_compiles_and_checks_only_its_own_kernel_and_only_once(unchecked):
    x = unchecked.array(X)
    with mock.patch.object(cuda_host, "build", wraps=cuda_host.build) as build:
        assert_array_equal(unchecked.host(BINS.index(x)), [0, 2, 3])
        assert [each.name for each in cuda_host.launches] == ["nubin_index"] * 3
        nb.Bins([5]).index(x)
    assert (build.call_count, len(cuda_host.launches)) == (1, 4)


@pytest.mark.parametrize("dtype", STORED_TYPES[:-1])
def test_the_check_passes_a_sound_kernel_for_every_dtype(torch_device, passes, dtype):
    x, table = torch_device.array([0, 1], dtype), torch_device.array([[0, 1]], dtype)
    values = torch_device.array([[0, 1], [1, 0]], dtype)
    knots = nb.FeatureBins([[0, 1], [0, 2]])
    with nb.config(engine="cuda"):
        knots.index(table, dtype="uint8", offsets=True, nan="own"), knots.interp(table, values)
        FEATURES.lookup(table, [values[0], values.reshape(-1)[:3]], fill=1), knots.locate(table)
        knots.interp(table, torch_device.array(np.ones((2, 2, 3)), dtype))
        knots.summarize(table, table, weights=table), JOINT.count((x, x), weights=x)
        nb.JointBins([[1]] * 4).summarize((x,) * 4, x)
    assert len(passes) == 8


@pytest.mark.parametrize("n_columns", [0, 1, 2, 3, 4])
def test_the_check_finds_shared_memory_for_the_widest_kernels(torch_device, passes, n_columns):
    """Its own edges are more than these, and must get the same variant."""
    x = torch_device.array(np.ones((launch.PACKED_FROM, 1)))
    bins = nb.JointBins([[1]] * n_columns) if n_columns else nb.FeatureBins([[1]])
    bins.summarize((x,) * n_columns or x, x, weights=x)
    assert (passes[0].shared_sink, passes[0].shared_tables) == (True, True)


JOINT, FEATURES = nb.JointBins([[1, 4], [2]]), nb.FeatureBins([[1], [2, 3]])
WRONG = "other answers"
# The right text, the wrong text, the warning, and a call that needs it.
BREAKS = {
    "search": ("if (key > keys", "if (key >= keys", WRONG, BINS.index),
    "lookup": ("0 ? job.fill", "1 ? job.fill", WRONG, lambda x: BINS.lookup(x, range(4), fill=9)),
    "barrier": ("if (!Sink::kWrites) __syncthreads();", "", WRONG, BINS.count),
    "interp": (
        "-before : after, before",
        "before : after, before",
        WRONG,
        lambda x: BINS.interp(x, X),
    ),
    "doubles": ("after) / width * 2", "after) / width", WRONG, lambda x: BINS.interp(x, range(3))),
    "vectors": ("piece, place, i)", "piece, place)", WRONG, lambda x: BINS.interp(x, np.eye(3))),
    "locate": ("? inner - 1 : 0", "? inner : 0", WRONG, lambda x: BINS.locate(x)[0]),
    "redo": ("first = second = 0,", "first = 0,", WRONG, lambda x: BINS.summarize(x, x).var),
    "minimum": ("~key_of(value)", "key_of(value)", WRONG, lambda x: BINS.summarize(x, x).min),
    "joint": ("int(table.width) +", "3 +", WRONG, lambda x: JOINT.count((x, x))),
    "table": ("features + ends_run;", "features;", WRONG, FEATURES.index),
    "syntax": ("struct Job", "struct Jib", "does not compile", BINS.count),
}


@pytest.mark.parametrize("kind", BREAKS)
def test_a_broken_kernel_warns_once_and_falls_back_or_raises(unchecked, monkeypatch, kind):
    right, wrong, message, call = BREAKS[kind]
    assert drivers.read_source().count(right) == 1
    host = np.resize(X, (launch.PACKED_FROM, 2)) if kind == "table" else X
    broken, x = drivers.read_source().replace(right, wrong), unchecked.array(host)
    monkeypatch.setattr(drivers, "read_source", lambda: broken)
    with pytest.warns(RuntimeWarning, match=message):
        assert_array_equal(unchecked.host(call(x)), call(host))
    assert_array_equal(unchecked.host(call(x)), call(host))  # A second warning would be an error.
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match=message):
        call(x)


@pytest.mark.parametrize("cause", ["pool", "driver"])
def test_lack_of_memory_reaches_the_caller_and_is_not_remembered(unchecked, passes, cause):
    x, cuda = unchecked.array(X), unchecked.xp.cuda
    error = (
        cuda.memory.OutOfMemoryError(8, 0) if cause == "pool" else cuda.runtime.CUDARuntimeError(2)
    )
    failing = mock.patch.object(cuda_host, "build", side_effect=error)
    with failing, pytest.raises((MemoryError, RuntimeError), match=r"(?i)out of memory"):
        BINS.index(x)
    assert_array_equal(unchecked.host(BINS.index(x)), [0, 2, 3])
    assert passes


def test_no_kernel_is_checked_during_a_capture(unchecked, monkeypatch):
    monkeypatch.setattr(sys.modules["tests.support.driverless"].state, "is_capturing", True)
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match="same call once before"):
        BINS.index(unchecked.array(X))
    assert not cuda_host.launches


@pytest.fixture
def fresh_diagnosis(monkeypatch):
    bindings, cupy = drivers.BindingsDriver(), drivers.CupyDriver()
    monkeypatch.setattr(drivers, "DRIVERS", {"torch": (bindings, cupy), "cupy": (cupy,)})
    monkeypatch.setattr(dispatch, "_routes", {})


def test_with_no_driver_the_error_says_what_to_install(monkeypatch, fresh_diagnosis):
    for module in "cupy", "cuda.bindings.driver":
        monkeypatch.setitem(sys.modules, module, None)
    both = r"cuda-bindings is not installed.*install nubin_xp\[cuda12]"
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match=both):
        BINS.index(X)


@pytest.mark.parametrize(
    ("module", "function", "cure"),
    [("runtime", "getDeviceCount", "an NVIDIA driver"), ("nvrtc", "getVersion", "nubin_xp")],
)
def test_cupy_says_what_it_lacks(monkeypatch, fresh_diagnosis, module, function, cure):
    owner = getattr(pytest.importorskip("cupy").cuda, module)
    monkeypatch.setattr(owner, function, mock.Mock(side_effect=RuntimeError("not found")))
    assert f"(not found); install {cure}" in drivers.unavailable_reason("cupy")


def test_rocm_is_not_told_to_install_nvidias_packages(monkeypatch, fresh_diagnosis):
    monkeypatch.setattr(pytest.importorskip("cupy").cuda.runtime, "is_hip", True)
    assert "ROCm" in drivers.unavailable_reason("cupy")
    assert "install" not in drivers.unavailable_reason("cupy")
