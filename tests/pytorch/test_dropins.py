"""nubin_xp.torch.bucketize and searchsorted."""

import re

import numpy as np
import pytest

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import switched

torch = pytest.importorskip("torch")
from nubin_xp.torch import bucketize, searchsorted  # noqa: E402

DTYPES = ["bool", *hostile.INTEGERS, *hostile.FLOATS, "bfloat16"]
ENGINES = ["auto", "native", "portable", "search"]


@pytest.fixture(params=ENGINES)
def engine(request):
    with nb.config(engine=request.param):
        yield request.param


@pytest.fixture(scope="module", params=[bucketize, searchsorted], ids=lambda ours: ours.__name__)
def pair(request):
    """Our function, and torch's description of its own, from the installed package."""
    pytest.importorskip("expecttest")
    from torch.testing._internal.common_methods_invocations import op_db

    return request.param, next(each for each in op_db if each.name == request.param.__name__)


@pytest.mark.filterwarnings("ignore:torch.searchsorted.*non-contiguous")
@pytest.mark.parametrize("step", [7, pytest.param(1, marks=pytest.mark.slow)])
def test_torchs_own_samples(pair, step):
    ours, torchs = pair
    dtypes = torchs.supported_dtypes("cpu")
    samples = [each for dtype in dtypes for each in torchs.reference_inputs("cpu", dtype)]
    assert len(samples) > 100
    for i, sample in enumerate(samples[::step]):
        arguments = sample.input, *sample.args
        expected = torchs.op(*arguments, **sample.kwargs)
        for engine in "auto", ENGINES[1 + i % 3]:
            with nb.config(engine=engine):
                found = ours(*arguments, **sample.kwargs)
            assert found.dtype == expected.dtype
            assert torch.equal(found, expected)


def test_torchs_own_errors(pair, engine):
    ours, torchs = pair
    errors = list(torchs.error_inputs("cpu")) if torchs.error_inputs_func else []
    assert errors or ours is searchsorted  # Not every release lists any for it.
    for error in errors:
        sample = error.sample_input
        with pytest.raises(error.error_type, match=error.error_regex):
            ours(sample.input, *sample.args, **sample.kwargs)


ROWS = torch.tensor([[1.0, 4, 10], [0, 2, 3]])


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((ROWS, ROWS[0]), {}),
        ((ROWS, ROWS[:1]), {}),
        ((ROWS, 1.0), {}),
        ((ROWS[0, 0], ROWS), {}),
        ((ROWS, ROWS), {"side": "up"}),
        ((ROWS, ROWS), {"side": "left", "right": True}),
        ((ROWS, ROWS), {"sorter": ROWS.int()}),
        ((ROWS, ROWS), {"sorter": ROWS.long()}),
        ((ROWS, ROWS), {"sorter": ROWS[0].argsort()}),
        ((ROWS, ROWS), {"out": ROWS.int()}),
        ((ROWS.tolist(), ROWS), {}),
    ],
)
def test_searchsorted_refuses_what_torch_refuses(arguments, options):
    with pytest.raises((RuntimeError, TypeError)) as torchs:
        torch.searchsorted(*arguments, **options)
    with pytest.raises(torchs.type, match=re.escape(str(torchs.value)[:60])):
        searchsorted(*arguments, **options)


def test_searchsorted_is_exact_where_torch_rounds(engine):
    edges = torch.tensor([[2.0**24, 2**25], [0, 2**62]])
    x = torch.tensor([[2**24 + 1, 2**24], [2**62 + 1, 2**62]])
    assert searchsorted(edges, x).tolist() == [[1, 0], [2, 1]]
    assert searchsorted(x.flip(-1), edges, side="right").tolist() == [[1, 2], [0, 1]]
    assert searchsorted(edges[0], 2**24 + 1) == 1


def test_searchsorted_with_nan_and_out(engine):
    x = torch.tensor([[torch.nan, 4], [2, 9]])
    for edges in ROWS, ROWS.where(ROWS < 3, torch.nan):
        assert searchsorted(edges, x, out=(out := torch.empty(0, dtype=torch.int64))) is out
        assert torch.equal(out, torch.searchsorted(edges, x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_searchsorted_in_graphs():
    class Sorts(torch.nn.Module):
        def forward(self, edges, x):
            return searchsorted(edges, x, right=True, sorter=edges.argsort())

    edges, x = -ROWS[None] * 2**24, (-ROWS[None].long() << 24) - 1
    program = torch.export.export(Sorts(), (edges, x)).module()
    for call in (
        torch.compile(Sorts(), fullgraph=True, backend="aot_eager"),
        torch.vmap(Sorts()),
        program,
    ):
        assert call(edges, x).tolist() == [[[2, 1, 0]] * 2]


def test_right_has_torchs_meaning(engine):
    x = torch.tensor([1.0, 4, 10])
    assert bucketize(x, x, right=True).tolist() == [1, 2, 3]
    assert bucketize(x, x).tolist() == [0, 1, 2]


@pytest.mark.parametrize("edge_dtype", DTYPES)
def test_every_pair_of_dtypes_is_exact(edge_dtype, rng, closed):
    for family in "uniform", "past 2**53", "sentinels":
        host = hostile.edges(rng, family, edge_dtype.replace("bfloat16", "float32"), 9)
        boundaries = torch.from_numpy(host).to(getattr(torch, edge_dtype))
        edges = nb.Bins(boundaries).edges
        for dtype in DTYPES:
            x = hostile.probes(rng, edges, dtype)
            tensor = torch.from_numpy(x).to(getattr(torch, dtype))
            found = bucketize(tensor, boundaries, right=closed == "left")
            assert found.tolist() == oracle.index(x, edges, closed, nan="last").tolist()


def test_scalars_are_not_rounded(engine):
    assert bucketize(2**24 + 1, torch.tensor([2.0**24])).tolist() == 1
    assert bucketize(0.1, torch.tensor([0.1]), right=True).tolist() == 0
    assert bucketize(torch.tensor(257), torch.tensor([5], dtype=torch.uint8)).tolist() == 1
    assert bucketize(np.float32(0.1), torch.tensor([0.1]), right=True).tolist() == 1


@pytest.mark.parametrize("size", [10, 400_000])
def test_out_is_filled_resized_or_refused_as_in_torch(engine, size):
    x, edges = torch.randint(99, (size,)), torch.arange(0, 99, 3)
    expected = torch.bucketize(x, edges)
    for out in torch.empty(size, dtype=torch.int64), torch.empty(0, dtype=torch.int64), x:
        assert bucketize(x, edges, out=out) is out
        assert torch.equal(out, expected)
    with pytest.raises(RuntimeError) as torchs:
        torch.bucketize(x, edges, out_int32=True, out=x)
    with pytest.raises(RuntimeError, match=re.escape(str(torchs.value)[:40])):
        bucketize(x, edges, out_int32=True, out=x)


@pytest.mark.parametrize("size", [10, 400_000])
def test_nan_and_unsorted_boundaries_give_torchs_answer(size):
    x = torch.cat([torch.randn(size), torch.tensor([torch.nan])])
    for edges in torch.randn(50), torch.cat([torch.linspace(-1, 1, 50), x[-1:]]):
        assert torch.equal(bucketize(x, edges), torch.bucketize(x, edges))


@pytest.mark.parametrize("side", ["left", "right"])
def test_the_numpy_drop_in_does_not_wait_for_a_device_to_look_for_nan(side, monkeypatch):
    from ..support.internals import placement_of

    edges, x = np.float32([0, 1, np.inf, np.nan, np.nan]), np.float32([-1, 1, 2, np.inf, np.nan])
    tensors = torch.from_numpy(edges), torch.from_numpy(x)
    with monkeypatch.context() as patch, switched("uncompiled searches", patch):
        patch.setattr(placement_of(tensors[0]), "is_on_cpu", False)
        patch.setattr(torch.Tensor, "__bool__", None)
        found = nb.searchsorted(*tensors, side)
    assert found.tolist() == np.searchsorted(edges, x, side).tolist()


def test_results_are_ordinary_tensors(engine):
    x = torch.rand(600, 500).T
    found = bucketize(x, torch.linspace(0, 1, 99), out_int32=True)
    assert (found.dtype, found.is_contiguous()) == (torch.int32, True)
    assert found.resize_(10**6).shape == x.resize_(10**6).shape
