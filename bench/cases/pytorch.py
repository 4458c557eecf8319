"""nubin_xp.torch, beside torch's own operators."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from statistics import NormalDist

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import for_index, only, setup_of
from ..data import N
from ..libraries import need
from ..model import Case, Setup
from .dropins import EDGE_COUNTS, SIZES

TORCH, LOOP, BATCHED = "torch.bucketize", "a loop of torch.bucketize", "torch.searchsorted"


def cases() -> Iterator[Case]:
    yield Case("torch/large", _large)
    yield Case("torch/large, 2 threads", _large, threads=2)
    for k in 15, 255:
        yield Case(f"torch/weights/{k}", partial(_weights, k))
    yield Case("torch/batch", _batch, quick=True)
    yield Case("torch/small", _small)
    for n_rows in 64, 8192:
        yield Case(f"torch/dict/{n_rows}", partial(_dict, n_rows))
    yield Case("torch/exported", _exported)
    for n, k in product(SIZES, EDGE_COUNTS):
        yield Case(f"torch/dropin/{n}x{k}", partial(_dropin, n, k))
    for n, k in product((1, 64, 10_000), (2, 1024, 1_000_000)):
        yield Case(f"torch/mixed/{n}x{k}", partial(_dropin, n, k, True))


def _dropin(n: int, k: int, is_mixed: bool = False) -> Setup:
    torch, ours = need("torch"), need("nubin_xp.torch")
    edges = (data.edges("random", k) * 2**20).astype(np.float32)
    batches = [(x * 2**20).astype("i8" if is_mixed else "f4") for x in data.batches("random", n)]
    inputs = [(torch.from_numpy(x), torch.from_numpy(edges)) for x in batches]
    runs = {"bucketize": ours.bucketize, TORCH: torch.bucketize}
    return setup_of(n, np.searchsorted(edges, batches[0]), runs, inputs)


def _small() -> Setup:
    torch, ours = need("torch"), need("nubin_xp.torch")
    edges, batches = data.edges("random", 256).astype("f4"), data.batches("random", 100, "float32")

    class Plain(torch.nn.Module):  # type: ignore[misc, name-defined]
        def __init__(self) -> None:
            super().__init__()
            self.register_buffer("boundaries", torch.from_numpy(edges))

        def forward(self, x: data.Array) -> data.Array:
            return torch.bucketize(x, self.boundaries)

    runs = {"module": ours.Bucketize(nb.Bins(edges, closed="right")), "torch's module": Plain()}
    inputs = [(torch.from_numpy(x),) for x in batches]
    return setup_of(100, np.searchsorted(edges, batches[0]), runs, inputs)


def _dict(n_rows: int) -> Setup:
    """A recommender's batch: 42 features of mixed dtypes, with 4,096 edges each."""
    torch, ours = need("torch"), need("nubin_xp.torch")
    n_batches, dtypes = max(2**14 // n_rows, 1), ["float32", "float64", "int64"] * 14
    table = data.feature_table(n_rows * n_batches + 4096, 42, "F") * 10**6
    columns = {f"f{i}": table[:, i].astype(dtype) for i, dtype in enumerate(dtypes)}
    edges = {name: np.sort(column[-4096:]) for name, column in columns.items()}
    boundaries = {name: torch.from_numpy(each) for name, each in edges.items()}
    inputs = [
        ({name: torch.from_numpy(each[at : at + n_rows]) for name, each in columns.items()},)
        for at in range(0, n_rows * n_batches, n_rows)
    ]

    def loop(batch: dict[str, data.Array]) -> data.Array:
        return torch.stack([torch.bucketize(batch[n], b) for n, b in boundaries.items()], -1)

    runs = {"module": ours.Bucketize(nb.FeatureBins(edges, closed="right")), LOOP: loop}
    return setup_of(42 * n_rows, loop(*inputs[0]).numpy(), runs, inputs)


def _exported() -> Setup:
    """Both go through `torch.export`, whose own checks take much of the time."""
    torch, ours, rng = need("torch"), need("nubin_xp.torch"), np.random.default_rng(4)
    edges = np.sort(rng.normal(size=(13, 1024)).astype(np.float32))
    inputs = [(torch.from_numpy(rng.normal(size=(64, 13)).astype("f4")),) for _ in range(200)]
    boundaries = torch.from_numpy(edges)

    class Batched(torch.nn.Module):  # type: ignore[misc, name-defined]
        def forward(self, x: data.Array) -> data.Array:
            return torch.searchsorted(boundaries, x.T.contiguous()).T

    modules = ours.Bucketize(nb.FeatureBins(edges, closed="right")), Batched()
    exported, peer = (torch.export.export(each, inputs[0]).module() for each in modules)
    runs = {"exported": exported, BATCHED: Batched(), f"{BATCHED}, exported": peer}
    return setup_of(64 * 13, Batched()(*inputs[0]).numpy(), runs, inputs)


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
        BATCHED: lambda: torch.searchsorted(boundaries, by_feature).T,
    }
    return setup_of(x.size, np.stack(list(map(np.searchsorted, edges, x.T)), axis=-1), runs)
