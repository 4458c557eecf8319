"""nubin_xp.torch, beside torch's own operators."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from statistics import NormalDist

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import for_index, only
from ..libraries import need
from ..model import Case, Setup, faster, within
from .index import N
from .small_calls import SIZES, setup_of

TORCH = "torch.bucketize"


def cases() -> Iterator[Case]:
    targets = [faster(20, TORCH, "bucketize"), faster(20, TORCH, "module")]
    targets += [within(1.2, who, f"{who}, compiled") for who in ("bucketize", "module")]
    targets += [faster(2.5, TORCH, "portable/torch")]
    yield Case("torch/large", _large, targets)
    yield Case("torch/large, 2 threads", _large, threads=2)
    for k, factor in (15, 25), (255, 60):
        yield Case(f"torch/weights/{k}", partial(_weights, k), [faster(factor, TORCH, "module")])
    yield Case("torch/batch", _batch, [faster(8, "torch.searchsorted", "module")], quick=True)
    for n, k in product(SIZES, (2, 255, 100_000)):
        target = within(1.2, TORCH, "bucketize", plus_us=5)
        yield Case(f"torch/dropin/{n}x{k}", partial(_dropin, n, k), [target])


def _dropin(n: int, k: int) -> Setup:
    torch, ours = need("torch"), need("nubin_xp.torch")
    edges = torch.from_numpy(data.edges("random", k)).float()
    x = torch.from_numpy(data.values("random", n, "float32"))
    runs = {"bucketize": lambda: ours.bucketize(x, edges), TORCH: lambda: torch.bucketize(x, edges)}
    return setup_of(n, np.searchsorted(edges.numpy(), x.numpy()), runs)


def _large() -> Setup:
    torch, ours = need("torch"), need("nubin_xp.torch")
    edges, x = data.edges("random", 255).astype(np.float32), data.values("random", N, "float32")
    tensor, boundaries = torch.from_numpy(x), torch.from_numpy(edges)
    module = ours.Bucketize(nb.Bins(edges))
    function, compiled = (torch.compile(each, fullgraph=True) for each in (ours.bucketize, module))
    runs = {
        "bucketize": lambda: ours.bucketize(tensor, boundaries, right=True),
        "bucketize, compiled": lambda: function(tensor, boundaries, right=True),
        "module": lambda: module(tensor),
        "module, compiled": lambda: compiled(tensor),
    }
    setup = setup_of(N, np.searchsorted(edges, x, "right"), runs)
    return Setup(N, setup.contenders | only(for_index(edges, x), "portable/torch", "floor", TORCH))


def _weights(k: int) -> Setup:
    """The code book has normal quantiles for levels, and its edges lie midway between them."""
    torch, ours, x = need("torch"), need("nubin_xp.torch"), data.model_weights()
    levels = np.array([NormalDist().inv_cdf((i + 0.5) / (k + 1)) for i in range(k + 1)])
    edges = ((levels[1:] + levels[:-1]) / (2 * levels[-1])).astype(np.float32)
    tensor, boundaries = torch.from_numpy(x), torch.from_numpy(edges)
    module = ours.Bucketize(nb.Bins(edges, closed="right"), dtype=torch.uint8)
    runs = {
        "module": lambda: module(tensor),
        TORCH: lambda: torch.bucketize(tensor, boundaries).to(torch.uint8),
    }
    return setup_of(x.size, np.searchsorted(edges, x), runs)


def _batch() -> Setup:
    """torch gets its features first, as it wants them, and gives its result that way."""
    torch, ours, rng = need("torch"), need("nubin_xp.torch"), np.random.default_rng(4)
    edges = np.sort(rng.normal(size=(50, 255)).astype(np.float32))
    x = rng.normal(size=(256, 50)).astype(np.float32)
    tensor, boundaries, by_feature = map(torch.from_numpy, (x, edges, x.T.copy()))
    module = ours.Bucketize(nb.FeatureBins(edges, closed="right"))
    runs = {
        "module": lambda: module(tensor),
        "torch.searchsorted": lambda: torch.searchsorted(boundaries, by_feature).T,
    }
    return setup_of(x.size, np.stack(list(map(np.searchsorted, edges, x.T)), axis=-1), runs)
