"""Whole models, compiled by Inductor or served by ONNX Runtime, on rows of 20 features."""

import functools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import nubin_xp as nb

from ..contenders import race_functions
from ..data import Array
from ..libraries import need
from ..model import Case, Contender, Makers, Setup
from .pytorch import N_DIMENSIONS, N_FEATURES, RTDL, make_boundaries, make_embeddings

_N_BINS, _N_HIDDEN = 48, 128


def cases() -> Iterator[Case]:
    yield Case("onnx/Bucketize", _set_up_exported_bucketize)
    for n_rows in 1, 1024:
        yield Case(f"onnx/model/{n_rows}", partial(_set_up_exported_model, n_rows), effort=2)
    yield Case("compiled/training step", _set_up_training_step, effort=3)
    yield Case("compiled/kernels", _count_generated_kernels, effort=0)


def _make_rows(n_rows: int) -> list[tuple[Any, ...]]:
    return [(need("torch").rand(n_rows, N_FEATURES),) for _ in range(16)]


def _add_head(embedding: Any) -> Any:
    """Put a small network behind an embedding. It has the same weights each time."""
    nn = need("torch").nn
    need("torch").manual_seed(0)
    head = nn.Linear(N_FEATURES * N_DIMENSIONS, _N_HIDDEN), nn.ReLU(), nn.Linear(_N_HIDDEN, 1)
    return nn.Sequential(embedding, nn.Flatten(), *head)


def _export_to_onnx(module: Any) -> Callable[[Any], Array]:
    """Return a function that runs the module in ONNX Runtime, on any number of rows."""
    torch, runtime, _ = need("torch"), need("onnxruntime"), need("onnxscript")
    shapes = ({0: torch.export.Dim("rows")},)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            module.eval(), _make_rows(8)[0], dynamic_shapes=shapes, verbose=False
        )
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    session = runtime.InferenceSession(
        program.model_proto.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )
    name = session.get_inputs()[0].name
    return lambda x: session.run(None, {name: x})[0]


def _set_up_exported_bucketize() -> Setup:
    torch, boundaries, inputs = need("torch"), make_boundaries(_N_BINS), _make_rows(1024)
    module, (x,) = need("nubin_xp.torch").Bucketize(boundaries), inputs[0]
    expected = torch.searchsorted(torch.stack(boundaries), x.T.contiguous(), right=True).T.numpy()
    makers = race_functions({"eager": module}, expected, inputs)
    arrays = [(x.numpy(),) for (x,) in inputs]
    makers["ONNX Runtime"] = lambda: Contender(_export_to_onnx(module), expected, None, arrays)
    return Setup(expected.size, makers)


@functools.cache
def _export_model(name: str) -> Callable[[Any], Array]:
    return _export_to_onnx(_add_head(make_embeddings(_N_BINS)[name]))


def _set_up_exported_model(n_rows: int) -> Setup:
    inputs, model = _make_rows(n_rows), _add_head(make_embeddings(_N_BINS)[RTDL])
    expected, arrays = model(*inputs[0]).detach().numpy(), [(x.numpy(),) for (x,) in inputs]

    def make(name: str) -> Contender:
        return Contender(_export_model(name), expected, None, arrays, tolerance=0.01)

    makers: Makers = {name: partial(make, name) for name in ("Interpolate", RTDL)}
    return Setup(n_rows * N_FEATURES, makers)


def _make_plain_embedding(values: Any) -> Any:
    """Return the embedding that a model would have without us: a search, gathers and `lerp`."""
    torch = need("torch")
    knots = torch.stack(make_boundaries(_N_BINS))
    first_rows = torch.arange(N_FEATURES) * knots.shape[1]

    class PlainEmbedding(torch.nn.Module):  # type: ignore[misc, name-defined]
        def __init__(self) -> None:
            super().__init__()
            self.values = torch.nn.Parameter(values.detach().flatten(0, 1).clone())

        def forward(self, x: Any) -> Any:
            slots = torch.searchsorted(knots, x.T.contiguous(), right=True).T
            rows = (slots - 1).clamp(0, _N_BINS - 1) + first_rows
            start, end = knots.flatten()[rows], knots.flatten()[rows + 1]
            fraction = ((x - start) / (end - start)).clamp(0, 1)
            return torch.lerp(self.values[rows], self.values[rows + 1], fraction[..., None])

    return PlainEmbedding()


def _set_up_training_step() -> Setup:
    """Race the compiled forward and backward pass, and check the embedding's gradient."""
    torch, inputs, ours = need("torch"), _make_rows(1024), make_embeddings(_N_BINS)["Interpolate"]
    plain, targets = _make_plain_embedding(ours.values), torch.rand(1024, 1)

    def run_step(model: Any, embedding: Any, x: Any) -> Any:
        model.zero_grad()
        torch.nn.functional.mse_loss(model(x), targets).backward()
        return embedding.values.grad.view(-1, N_DIMENSIONS)

    def make(embedding: Any) -> Contender:
        step = partial(run_step, torch.compile(_add_head(embedding), fullgraph=True), embedding)
        return Contender(step, expected, None, inputs, tolerance=0.01)

    expected = run_step(_add_head(plain), plain, *inputs[0]).clone().numpy()
    embeddings = {"Interpolate": ours, "searchsorted with lerp": plain}
    return Setup(1024 * N_FEATURES, {name: partial(make, e) for name, e in embeddings.items()})


def _count_generated_kernels() -> Setup:
    """Compile `index` with an embedding behind it, as on a device that has no kernel of ours."""
    torch, metrics, ((x,), *_) = need("torch"), need("torch._inductor.metrics"), _make_rows(1024)
    bins, table = nb.Bins(make_boundaries(_N_BINS)[0]), torch.rand(_N_BINS + 3, N_DIMENSIONS)

    def embed(x: Any) -> Any:
        return torch.nn.functional.embedding(bins.index(x), table)

    expected, compiled = embed(x).numpy(), torch.compile(embed, fullgraph=True)

    def run_compiled() -> Any:
        with nb.config(engine="portable"):
            return compiled(x)

    metrics.reset()
    run_compiled()
    # The profile has any operator of ours, which Inductor would call and not count.
    with torch.profiler.profile() as profile:
        run_compiled()
    facts = {
        "generated kernels": metrics.generated_kernel_count,
        "calls of our operators": sum(e.name.startswith("nubin_xp::") for e in profile.events()),
    }
    return Setup(x.numel(), race_functions({"compiled": run_compiled}, expected), facts)
