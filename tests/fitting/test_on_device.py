"""A sample on a device stays there."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile
from ..support.backends import where
from ..support.internals import library_of, placement_of, quantiles


@pytest.fixture
def moved(backend, monkeypatch):
    """The sizes of the arrays that come to the host. The CPU counts as a device."""
    monkeypatch.setattr(quantiles, "DEVICE_PLACES", (*quantiles.DEVICE_PLACES, "cpu"))
    library, sizes = library_of(backend.array([1])), []
    to_host = library.to_host

    def watched(array):
        sizes.append((host := to_host(array)).size)
        return host

    monkeypatch.setattr(library, "to_host", watched)
    return sizes


def fit_on_host(x, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantiles, "DEVICE_PLACES", ())
        return nb.FeatureBins.from_quantiles(x, *arguments, **options)


@where(
    lambda backend, dtype: (
        backend.library != "numpy" and (backend.library != "jax" or dtype == "float32")
    )
)
@pytest.mark.parametrize("dtype", ["bool", "uint16", "uint64", "int32", "float16", "float32"])
def test_only_the_edges_come_to_the_host(backend, dtype, moved, rng):
    pool = np.concatenate([hostile.edges(rng, family, dtype, 9) for family in hostile.FAMILIES])
    if dtype[0] == "f":
        pool = np.append(pool, np.array([np.nan, -np.nan, -0.0, 0, 1e-45, -1e-45], dtype))
    x = rng.choice(pool, (400, 1 if backend.library == "jax" else 2))
    for options in {"ties": "merge", "outer": True}, {"ties": "spread", "closed": "right"}:
        found = nb.FeatureBins.from_quantiles(backend.array(x), 9, **options)
        for edges, expected in zip(found.edges, fit_on_host(x, 9, **options).edges, strict=True):
            assert_array_equal(edges, expected, strict=True)
    assert backend.variant == "no_x64" or 0 < max(moved) < 20


@where(lambda backend: backend.library not in ("numpy", "jax"))
def test_weights_add_exactly_there_or_else_on_the_host(backend, moved, rng):
    x = np.float32(rng.integers(0, 50, (400, 2)))
    x[::7], x[:, 1] = np.nan, np.nan
    spread_out = np.float32(10.0 ** rng.integers(-30, 3, 400))
    for weights, may_move in (
        (np.int16(rng.integers(0, 4, 400)), backend.is_narrow),
        (np.ma.masked_less(spread_out, 1e-25), backend.is_narrow),
        (np.float32(rng.integers(0, 9, 400) * 1e-45), True),
    ):
        moved.clear()
        found = nb.FeatureBins.from_quantiles(backend.array(x), 9, weights=weights, ties="spread")
        assert found == fit_on_host(x, 9, weights=weights, ties="spread")
        assert may_move or max(moved) < 20
    with pytest.raises(ValueError, match="not negative, but hold -1"):
        nb.Bins.from_quantiles(backend.array(x), 9, weights=-1)


@pytest.mark.parametrize("dtype", ["uint16", "uint32", "uint64"])
def test_a_number_of_bins_for_unsigned_tensors(dtype, monkeypatch):
    torch = pytest.importorskip("torch")
    x = np.array([3, 9, np.iinfo(dtype).max - 1], dtype)
    tensor = torch.from_numpy(x)
    monkeypatch.setattr(placement_of(tensor), "is_on_cpu", False)
    for found, expected in zip(nb.histogram(tensor, 2), nb.histogram(x, 2), strict=True):
        assert found.tolist() == expected.tolist()
