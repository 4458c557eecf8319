"""nubin_xp.torch.bucketize in eager mode."""

import re

import numpy as np
import pytest

import nubin_xp as nb

from ..support import hostile, oracle

torch = pytest.importorskip("torch")
from nubin_xp.torch import bucketize  # noqa: E402

DTYPES = ["bool", *hostile.INTEGERS, *hostile.FLOATS, "bfloat16"]


@pytest.fixture(params=["auto", "native", "portable", "search"])
def engine(request):
    with nb.config(engine=request.param):
        yield request.param


@pytest.fixture(scope="module")
def torchs_own():
    """torch's description of the operator, from the installed package."""
    pytest.importorskip("expecttest")
    from torch.testing._internal.common_methods_invocations import op_db

    return next(each for each in op_db if each.name == "bucketize")


def test_torchs_own_samples(torchs_own, engine):
    dtypes = torchs_own.supported_dtypes("cpu")
    samples = [each for dtype in dtypes for each in torchs_own.reference_inputs("cpu", dtype)]
    assert len(samples) > 100
    for sample in samples:
        arguments = sample.input, *sample.args
        expected = torch.bucketize(*(each.contiguous() for each in arguments), **sample.kwargs)
        torch.testing.assert_close(bucketize(*arguments, **sample.kwargs), expected, rtol=0, atol=0)


def test_torchs_own_errors(torchs_own, engine):
    errors = list(torchs_own.error_inputs("cpu"))
    assert errors
    for error in errors:
        sample = error.sample_input
        with pytest.raises(error.error_type, match=error.error_regex):
            bucketize(sample.input, *sample.args, **sample.kwargs)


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
            assert found.tolist() == oracle.index(x, edges, closed).tolist()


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


def test_results_are_ordinary_tensors(engine):
    x = torch.rand(600, 500).T
    found = bucketize(x, torch.linspace(0, 1, 99), out_int32=True)
    assert (found.dtype, found.is_contiguous()) == (torch.int32, True)
    assert found.resize_(10**6).shape == x.resize_(10**6).shape
