"""The table method stays exact after Inductor and ONNX Runtime have optimised it."""

import numpy as np
import pytest

import nubin_xp as nb

from ..support import hostile, oracle

torch = pytest.importorskip("torch")

pytestmark = [
    pytest.mark.build,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
DTYPES = [dtype for dtype in hostile.DTYPES if dtype != "longdouble"]


def list_cases(rng):
    """Yield bins, and the dtype of the values to probe them with."""
    for i, dtype in enumerate(DTYPES):
        kinds = ["float64", "float32" if dtype == "bfloat16" else dtype]
        edges = [hostile.edges(rng, name, rng.choice(kinds), 24) for name in hostile.FAMILIES]
        yield nb.FeatureBins(edges, closed=["left", "right"][i % 2]), dtype
    # A crowded cell makes every search long, which would hide a cell that is off by one. These
    # have none, and even edges lie on the borders of cells.
    for dtype in "float32", "float64", "int64":
        starts, steps = rng.choice([-1, 1], 12) * 10 ** rng.uniform(0, 6, (2, 12))
        even = [np.sort(a + b * np.arange(33)) for a, b in zip(starts, steps, strict=True)]
        yield nb.FeatureBins([*even, np.geomspace(10, 1e9, 33)]), dtype
        yield nb.Bins(np.linspace(1000.1, 4600.7, 37), cells=36, closed="right"), dtype
    clusters = np.add.outer([-1e4, 3, 2e4], np.linspace(0, 1, 20)).ravel()
    yield nb.Bins(clusters), "float32"
    # ONNX's optimisers drop a step whose one number is nearly 0, or a factor that is nearly 1.
    yield nb.Bins(np.linspace(0, 1e-7, 21)), "float32"
    yield nb.FeatureBins([np.arange(-2, 9) * 1e-50]), "float64"
    yield nb.Bins([0, 999.001, 1000.004], cells=1000), "float64"


class Probes(torch.nn.Module):
    """Bins every case in one graph, since each compilation takes seconds."""

    def __init__(self, rng):
        super().__init__()
        self.cases, self.inputs, self.expected = list(list_cases(rng)), [], []
        for bins, dtype in self.cases:
            features = bins.edges if isinstance(bins, nb.FeatureBins) else [bins.edges]
            columns = [hostile.probes(rng, edges, dtype) for edges in features]
            x = np.stack([np.resize(column, max(map(len, columns))) for column in columns], -1)
            slots = [oracle.index(x[:, i], e, bins.closed, -1) for i, e in enumerate(features)]
            self.inputs.append(torch.from_numpy(x))
            self.expected.append(np.stack(slots, -1))

    def forward(self, *inputs):
        # bfloat16 arrives as float32, since ONNX Runtime is fed through NumPy.
        pairs = zip(self.cases, inputs, strict=True)
        return [bins.index(x.to(getattr(torch, dtype)), nan=-1) for (bins, dtype), x in pairs]

    def check(self, results):
        for (bins, dtype), found, expected in zip(self.cases, results, self.expected, strict=True):
            np.testing.assert_array_equal(found, expected, f"{dtype} in {bins!r}")


def test_in_inductor(rng):
    probes = Probes(rng)
    with nb.config(engine="portable"):
        results = torch.compile(probes, fullgraph=True)(*probes.inputs)
    probes.check([found.numpy() for found in results])


def test_in_onnx_runtime(rng):
    runtime, probes = pytest.importorskip("onnxruntime"), Probes(rng).eval()
    model = torch.onnx.export(probes, tuple(probes.inputs), verbose=False).model_proto
    options = runtime.SessionOptions()
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_ENABLE_ALL
    session = runtime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    pairs = zip(session.get_inputs(), probes.inputs, strict=True)
    probes.check(session.run(None, {entry.name: x.numpy() for entry, x in pairs}))
