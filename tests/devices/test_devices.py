"""Arrays on a device that has no kernel of ours, and libraries in their less usual modes."""

import contextlib
import functools
import mmap
import sys
from unittest import mock

import numpy as np
import pytest

import nubin_xp as nb

from ..support.internals import (
    Column,
    Data,
    Index,
    Job,
    MemorySpan,
    Placement,
    Strategy,
    choose_strategy,
    dispatch,
    drivers,
)
from ..support.internals import placement as memory
from ..support.processes import run_python

torch = pytest.importorskip("torch")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402
from torch.utils._pytree import tree_leaves  # noqa: E402

from nubin_xp.torch import Interpolate, bucketize  # noqa: E402

from ..support.internals import torch_library  # noqa: E402

BINS = nb.Bins([1, 4, 10])


@contextlib.contextmanager
def watching(mode):
    """A mode would otherwise make the tensors count as traced, and rebuild the tables."""
    with mock.patch.object(torch_library, "_count_dispatch_modes", return_value=0), mode:
        yield mode


class Operations(TorchDispatchMode):
    """The operators that would each launch a kernel over x."""

    def __init__(self, size):
        super().__init__()
        self.size, self.names = size, []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        tensors = filter(torch.is_tensor, tree_leaves((args, result)))
        if not operator.is_view and any(t.numel() >= self.size for t in tensors):
            self.names.append(operator.__name__.partition(".")[0])
        return result


def operations_of(call, size=1000):
    call()
    with watching(Operations(size)) as mode:
        call()
    return mode.names


def column_at(place, size):
    spec = Placement(torch_library.TORCH, place, torch.device("cpu")).spec(torch.float32)
    return Column(torch.empty(size), spec)


@pytest.mark.parametrize("place", ["cuda", "device"])
def test_where_the_kernel_cannot_serve_auto_searches(place, monkeypatch):
    monkeypatch.setattr(drivers, "unavailable_reason", lambda *_: "CuPy is not installed")
    for bins in BINS, nb.FeatureBins([[0], [1]]):
        x = Data([column_at(place, 2)])
        signature = Job((bins._binning,), x, Index(torch.int64, "last")).signature()
        assert dispatch.choose_engine(signature) is dispatch.ENGINES["search"]


@pytest.mark.parametrize("dtype", ["uint8", "int32", "int64", "float16", "bfloat16", "float32"])
@pytest.mark.parametrize("edges", [[-np.inf, -1, 0, 0.1, 3, 3, 1e300, np.inf], [-(2**62), 0, 7]])
def test_a_device_without_the_kernel_takes_one_search(dtype, edges, closed):
    bins, x = (
        nb.Bins(edges, closed=closed),
        torch.empty((50, 40), dtype=getattr(torch, dtype), device="meta"),
    )
    for result in None, torch.int32:
        index = functools.partial(bins.index, x, dtype=result, nan="last")
        assert operations_of(index) == ["searchsorted"]


def test_further_operations_run_only_where_they_are_needed():
    x = torch.empty(2000, device="meta")
    assert operations_of(lambda: BINS.index(x, nan=-1)) == ["searchsorted", "isnan", "where"]
    assert operations_of(lambda: BINS.index(x.to(torch.int32), nan=-1)) == [
        "_to_copy",
        "searchsorted",
    ]
    # Its boundary is subnormal, and a device may take that for zero.
    tiny = nb.Bins([1e-50])
    assert operations_of(lambda: tiny.index(x, nan="last")) == [
        "searchsorted",
        "eq",
        "where",
    ]
    features = nb.FeatureBins([[0, 1], [2, 3]])
    assert operations_of(lambda: features.index(x.view(2, -1).T, nan="last")) == ["searchsorted"]


def plain_interp(x, edges, values):
    """With `np.interp`'s results outside the edges."""
    upper = torch.bucketize(x, edges, right=True).clamp(1, len(edges) - 1)
    lower = upper - 1
    start = edges[lower]
    share = ((x - start) / (edges[upper] - start)).clamp(0, 1)
    return torch.lerp(values[lower], values[upper], share)


def plain_mean(x, edges, values):
    """Missing x and values are left out."""
    slots = torch.where(x.isnan() | values.isnan(), len(edges) + 1, torch.bucketize(x, edges))
    zeros = torch.zeros(len(edges) + 2, device=x.device)
    return zeros.index_add(0, slots, values) / zeros.index_add(
        0, slots, zeros.new_ones(()).expand_as(x)
    )


@pytest.mark.parametrize("has_float64", [True, False], ids=["as ROCm", "as MPS"])
def test_with_no_kernel_interp_and_a_mean_take_at_most_twice_the_passes_of_plain_torch(
    has_float64, monkeypatch
):
    monkeypatch.setattr(torch_library, "_has_float64", lambda device: has_float64)
    monkeypatch.setattr(dispatch, "_routes", {})
    x, values, edges = (torch.empty(n, device="meta") for n in (64_000, 64_000, 9))
    bins = nb.Bins(np.geomspace(1, 9, 9, dtype="f4"))
    for ours, plain in (
        (lambda: bins.interp(x, edges), lambda: plain_interp(x, edges, edges)),
        (
            lambda: bins.summarize(x, values, which="mean").mean,
            lambda: plain_mean(x, edges, values),
        ),
    ):
        assert 0 < len(operations_of(ours, 64_000)) <= 2 * len(operations_of(plain, 64_000))


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "int64"])
def test_searchsorted_does_not_wait_for_the_device(dtype, monkeypatch):
    monkeypatch.setattr(torch_library, "_ON_CPU", ("device", "as if it were one"))
    monkeypatch.setattr(torch_library.TORCH, "to_host", mock.Mock(side_effect=AssertionError))
    last = np.nan if dtype != "int64" else 9
    edges, x = np.array([0, 2, last], dtype), np.array([-1, 2, 5, last], dtype)
    tensors = torch.from_numpy(edges), torch.from_numpy(x)
    for side in "left", "right":
        with watching(Operations(0)) as mode:
            found = nb.searchsorted(*tensors, side=side)
        assert "_local_scalar_dense" not in mode.names  # That is `bool` or `item`.
        assert found.tolist() == np.searchsorted(edges, x, side).tolist()


@pytest.mark.parametrize("dtype", ["uint16", "uint32", "uint64"])
def test_a_number_of_bins_for_unsigned_tensors_on_a_device(dtype, monkeypatch):
    monkeypatch.setattr(torch_library, "_ON_CPU", ("device", "as if it were one"))
    x = np.array([1, 5, 2, np.iinfo(dtype).max // 4 * 3], dtype)
    for found, expected in zip(
        nb.histogram(torch.from_numpy(x), 3), nb.histogram(x, 3), strict=True
    ):
        assert found.tolist() == expected.tolist()


@pytest.mark.parametrize("options", [{}, {"ties": "spread"}, {"outer": True}], ids=str)
def test_from_quantiles_leaves_the_sample_on_the_device(options, monkeypatch, rng):
    monkeypatch.setattr(torch_library, "_ON_CPU", ("device", "as if it were one"))
    to_host = mock.Mock(wraps=torch_library.TORCH.to_host)
    monkeypatch.setattr(torch_library.TORCH, "to_host", to_host)
    sample = np.where(rng.random(200_000) < 0.3, 0, rng.normal(size=200_000)).astype("f4")
    sample[::50] = np.nan
    found = nb.Bins.from_quantiles(torch.from_numpy(sample), 16, **options)
    assert found == nb.Bins.from_quantiles(sample, 16, **options)
    assert sum(call.args[0].numel() for call in to_host.call_args_list) < sample.size / 100


@pytest.mark.parametrize("place", ["cuda", "device"])
@pytest.mark.parametrize("has_kernel", [False, True])
def test_a_drop_in_on_a_device_keeps_to_the_librarys_search(place, has_kernel, monkeypatch):
    monkeypatch.setattr(
        drivers, "unavailable_reason", lambda *_: None if has_kernel else "there is no CuPy"
    )
    edges = column_at(place, 256)
    few, many = (Data([Column(torch.empty(n, device="meta"), edges.spec)]) for n in (10**6, 10**9))
    assert choose_strategy(edges, few) is Strategy.LIBRARY_SEARCH
    assert (choose_strategy(edges, many) is Strategy.TABLE) == (has_kernel and place == "cuda")


def test_an_eager_embedding_takes_no_operator_over_its_result(torch_device, passes):
    """The backward pass keeps a copy of x and one of the table."""
    module = Interpolate(nb.FeatureBins([[0, 1], [0, 2]]), torch.ones(2, 2, 8))
    x = torch_device.array(np.ones((500, 2), "f4"))
    module.to(x.device)
    assert set(operations_of(lambda: module(x))) <= {"clone", "empty"}
    assert [variant.sink for variant in passes] == ["InterpolateVectors<float>"] * 2


def test_bucketize_on_a_device_reads_no_boundaries(monkeypatch):
    monkeypatch.setattr(torch_library, "_ON_CPU", ("device", "as if it were one"))
    x, boundaries = torch.rand(10**6), torch.linspace(0, 1, 256)
    monkeypatch.setattr(torch_library.TORCH, "to_host", mock.Mock(side_effect=AssertionError))
    assert operations_of(lambda: bucketize(x, boundaries)) == ["bucketize"]


@pytest.mark.parametrize("engine", ["portable", "search"])
@pytest.mark.parametrize("dtype", ["uint8", "int64", "uint64", "bfloat16", "float32", "float64"])
def test_no_host_sync_and_no_mixed_devices_on_meta(engine, dtype):
    """A meta tensor has no values to read, and the mode sees any tensor left on the host."""
    seen = set()

    class Devices(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            seen.update(t.device.type for t in tree_leaves((args, kwargs)) if torch.is_tensor(t))
            return operator(*args, **(kwargs or {}))

    x = torch.empty((300, 300, 2), dtype=getattr(torch, dtype), device="meta")
    edges, ones = [0, *np.geomspace(1e-9, 1e9, 98)], torch.ones((2, 100), device="meta")

    def run_all():
        for bins, values in (single, ones[0]), (features, ones):
            yield bins.index(x, nan=-1)
            yield bins.lookup(x, values, fill=0)
            yield bins.count(x, weights=x)
        yield single.count(x, axis=1)
        yield single.interp(x, ones[0, 1:])
        yield single.summarize(x, x, weights=x).var
        yield joint.count(x)

    single, features = nb.Bins(edges), nb.FeatureBins([edges, [1, 2]])
    joint = nb.JointBins([single, [1, 2]])
    with nb.config(engine=engine):
        assert all(result.is_meta for result in run_all())
        with watching(Devices()):
            list(run_all())
    assert seen == {"meta"}


def test_a_device_is_asked_whether_it_has_float64(monkeypatch):
    def ones(*shape, dtype, device):
        if device.type == "xpu":
            raise RuntimeError("this device has no float64")
        return torch.zeros(1)

    monkeypatch.setattr(torch, "ones", ones)
    torch_library._has_float64.cache_clear()
    sites = [
        Placement(torch_library.TORCH, "device", torch.device(name)) for name in ("xpu", "xla")
    ]
    assert [site.widest("float") for site in sites] == [torch.float32, torch.float64]
    torch_library._has_float64.cache_clear()


def test_a_default_device_is_not_taken_for_the_host():
    x, edges, values = torch.tensor([0.0, 5] * 500), torch.tensor([1.0, 4]), torch.arange(4.0)
    with torch.device("meta"):
        found = BINS.index(x), BINS.count(x), BINS.lookup(x, values, fill=0), bucketize(x, edges)
        found += BINS.interp(x, values[1:]), BINS.summarize(x, x).mean, nb.histogram(x, 3)[1]
    assert [each.device.type for each in found] == ["cpu"] * 7


@pytest.mark.skipif(sys.platform != "linux", reason="it protects a page as Linux does")
def test_printing_what_stands_for_device_memory_reads_none():
    page = mmap.mmap(-1, 4096, prot=mmap.PROT_READ)
    address = np.frombuffer(page, np.uint8).ctypes.data
    page.close()  # Any read is a segfault now, as it would be of a GPU's memory.
    first, second = MemorySpan(address, (8,), (16,), 8), MemorySpan(address + 8, (8,), (16,), 8)
    assert "()" in repr(memory._as_opaque_array(first))
    assert not memory.overlap(first, second)
    assert memory.overlap(first, second._replace(address=address + 4))


PRIVATE = [
    "_C._functorch.is_legacy_batchedtensor",
    "_C._functorch.maybe_current_level",
    "_C._len_torch_dispatch_stack",
    "_C._dynamo.eval_frame.get_eval_frame_callback",
]


@pytest.mark.build
def test_each_private_call_of_torch_has_a_fallback():
    code = """
        import functools, sys, numpy as np, torch, torch._dynamo
        hidden = []
        for path in sys.argv[1:]:
            *owners, name = path.split(".")
            owner = functools.reduce(getattr, owners, torch)
            hidden.append((owner, name, getattr(owner, name, None)))
            setattr(owner, name, None)
        from tests.support.internals import torch_library as library
        for owner, name, function in hidden:
            setattr(owner, name, function)
        import nubin_xp as nb
        from nubin_xp.torch import Bucketize, bucketize
        assert library._count_dispatch_modes() and library.dynamo_may_be_watching()
        bins, x = nb.Bins([1, 4]), torch.tensor([[0.0, 5]] * 200)
        found = bins.index(x), torch.vmap(bins.index)(x), Bucketize(bins)(x), bins.index(x.numpy())
        print(*(each[0].tolist() for each in (*found, bucketize(x, torch.tensor([1, 4])))))
    """
    assert run_python(code, *PRIVATE) == " ".join(["[0, 2]"] * 5)
