"""CUDA tensors in CUDA graphs and in compiled code."""

import gc
import weakref

import numpy as np
import pytest

import nubin_xp as nb

from ..support import cuda_host
from ..support.backends import where
from ..support.internals import replay, self_check

torch = pytest.importorskip("torch")
from nubin_xp.torch import Bucketize, Interpolate  # noqa: E402

# Importing Inductor warns of deprecations within torch, and a graph with no kernel draws a warning.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:The CUDA Graph is empty"
)
X = np.float32([0, 4, 11])


def capture(backend, call):
    """Return the graph of a call, and its result."""
    graph = cuda_host.Graph() if backend.is_emulated else torch.cuda.CUDAGraph()
    with graph if backend.is_emulated else torch.cuda.graph(graph):
        return graph, call()


@pytest.mark.parametrize(
    ("method", "expected"),
    [("index", [3, 2, 0]), ("interp", [11, 4, 0]), ("count", [1, 0, 1, 1])],
)
def test_a_captured_graph_outlives_its_bins(torch_device, passes, method, expected):
    x, calls = torch_device.array(X), [getattr(nb.Bins([1, 4, 10]), method)]
    binning = weakref.ref(calls[0].__self__._binning)
    arguments = (x, torch_device.array(X)) if method == "interp" else (x,)
    calls[0](*arguments)
    graph, result = capture(torch_device, lambda: calls[0](*arguments))
    assert len(passes) == 2
    calls.clear()
    gc.collect(1)
    assert binning()
    others = [nb.Bins([-9, -8, -7]) for _ in range(4)]  # Their tables would take its memory.
    assert all(other.index(x).tolist() == [3] * 3 for other in others)
    x.copy_(x.flip(0))
    graph.replay()
    assert result.tolist() == expected


@pytest.mark.parametrize("what_is_new", ["table", "values", "kernel"])
def test_a_first_call_inside_a_capture_says_what_to_do(torch_device, what_is_new, monkeypatch):
    x, bins = torch_device.array(X), nb.Bins([1, 4, 10])
    if what_is_new != "table":
        bins.interp(x, x)
    if what_is_new == "kernel":
        monkeypatch.setattr(self_check, "_faults", {})
        monkeypatch.setattr(replay, "_make_replay_cache", lambda binning: {})
    with pytest.raises(RuntimeError, match="same call once before"):
        capture(torch_device, lambda: bins.interp(x, X if what_is_new == "values" else x))
    assert bins.interp(x, x).tolist() == [0, 4, 11]


@pytest.mark.build
def test_compiled_graphs_rehearsed_on_the_cpu():
    """It imports Inductor under this file's filters, as the test on a GPU does."""
    check_compiled_model("cpu", "reduce-overhead")


@where(lambda backend: not backend.is_emulated)
@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_compiled_graphs_give_the_eager_results(torch_device, mode):
    skipped = torch._dynamo.utils.counters["inductor"]["cudagraph_skips"]
    check_compiled_model("cuda", mode)
    assert torch._dynamo.utils.counters["inductor"]["cudagraph_skips"] == skipped


def check_compiled_model(device, mode):
    """The third step is the first that replays a CUDA graph."""
    random = np.random.default_rng(0)
    edges = np.sort(random.normal(size=(3, 9)))
    values = torch.nn.Parameter(torch.tensor(random.normal(size=(3, 9, 4)), dtype=torch.float32))
    bins = nb.FeatureBins(edges)
    codes, embedding = Bucketize(bins).to(device), Interpolate(bins, values).to(device)

    def model(x):
        return codes(x), embedding(x).square().sum()

    def step(function, x):
        slots, loss = function(x)
        return slots.clone(), loss.clone(), torch.autograd.grad(loss, embedding.values)[0].clone()

    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, mode=mode)
    for _ in range(4):
        probes = np.concatenate([edges.T, random.normal(size=(50, 3))]).astype("f4")
        probes = np.concatenate([probes, np.nextafter(probes, 9), np.nextafter(probes, -9)])
        x = torch.tensor(probes, device=device)
        torch.compiler.cudagraph_mark_step_begin()
        torch.testing.assert_close(step(compiled, x), step(model, x), rtol=1e-4, atol=1e-4)
