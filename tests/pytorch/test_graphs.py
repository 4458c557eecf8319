"""nubin_xp.torch under torch.compile, vmap, the meta device, torch.export and ONNX."""

import numpy as np
import pytest

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.processes import run_python

torch = pytest.importorskip("torch")
from functorch.compile import make_boxed_func  # noqa: E402
from torch._dynamo.backends.common import aot_autograd  # noqa: E402

from nubin_xp.torch import Bucketize, bucketize  # noqa: E402

# torch's compiler and exporters warn of deprecations within torch itself.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

EDGES = [-1.5, 0, 0.1, 0.7, 0.7, np.inf]
BINS, FEATURES = nb.Bins(EDGES), nb.FeatureBins([EDGES, [], [-np.inf, 0]], closed="right")


class DropIn(torch.nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.register_buffer("edges", torch.tensor(EDGES, dtype=dtype))

    def forward(self, x):
        return bucketize(x, self.edges, right=True)


MODULES = {
    "index": lambda: Bucketize(BINS, dtype=torch.int8, nan=-1),
    "lookup": lambda: Bucketize(BINS, values=torch.nn.Parameter(torch.arange(7.0)), fill=-1),
    "features": lambda: Bucketize(FEATURES),
    "feature lookup": lambda: Bucketize(FEATURES, values=torch.arange(21.0).view(3, 7), fill=-1),
}
CALLERS = MODULES | {"drop-in": lambda: DropIn(torch.float64)}


def batch(rows):
    x = hostile.probes(np.random.default_rng(rows), np.array(EDGES), "float32")
    return torch.from_numpy(np.resize(x, (rows, 3)))


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("name", CALLERS)
def test_one_graph_serves_every_batch_size(name):
    module = CALLERS[name]()
    compiled = torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager")
    assert torch.equal(compiled(batch(5)), module(batch(5)))
    with torch.compiler.set_stance("fail_on_recompile"):
        for rows in 20, 999:
            assert torch.equal(compiled(batch(rows)), module(batch(rows)))


def test_a_compiled_module_trains_and_follows_new_edges():
    module, x = MODULES["lookup"](), torch.tensor([-9.0, 0.5, 0.5])
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    compiled(x).sum().backward()
    assert module.values.grad.tolist() == [1, 0, 0, 2, 0, 0, 0]
    module.load_state_dict(Bucketize(nb.Bins(range(6)), values=torch.arange(7.0)).state_dict())
    assert compiled(x).tolist() == [0, 1, 1]


def test_numpy_edges_stay_exact_inside_a_compiled_function():
    x, edges = torch.tensor([2**53 + 3, 2**53 + 4]), np.array([2.0**53 + 4])
    with nb.config(engine="portable"):
        assert torch.compile(nb.digitize, backend="eager")(x, edges).tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:torch.searchsorted.*non-contiguous")  # As for torch's own.
@pytest.mark.parametrize("name", CALLERS)
def test_vmap_and_meta(name):
    module, x = CALLERS[name](), batch(20).view(5, 4, 3)
    expected = module(x)
    assert torch.equal(torch.vmap(module)(x), expected)
    assert torch.equal(torch.vmap(torch.vmap(module), in_dims=2)(x.permute(1, 2, 0)), expected)
    shaped = module.to("meta")(x.to("meta"))
    assert (shaped.is_meta, shaped.shape, shaped.dtype) == (True, x.shape, expected.dtype)


@pytest.mark.parametrize("size", [5, 100_000])
def test_vmap_over_boundaries(size):
    x, edges = torch.randn(3, size), torch.randn(3, 99).sort().values
    assert torch.equal(torch.vmap(bucketize)(x, edges), torch.searchsorted(edges, x))
    shared = torch.vmap(bucketize, in_dims=(0, None))(x, edges[0])
    assert torch.equal(shared, torch.bucketize(x, edges[0]))


class WithEdges(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, edges):
        return self.function(x, edges)


def trace_edges(function, how, x, edges):
    """Return `function` with its edges traced, for arguments like these."""
    if how == "vmap":
        return lambda x, edges: torch.vmap(function, (None, 0))(x, edges[None])[0]
    return torch.export.export(WithEdges(function), (x, edges), strict=how == "strict").module()


@pytest.mark.parametrize("how", ["vmap", "export"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_traced_edges_may_end_in_nan(side, how):
    x, edges = torch.tensor([0.5, 1, 2, np.inf, np.nan]), torch.tensor([0, 1, np.nan, np.nan])
    search = trace_edges(lambda x, edges: nb.searchsorted(edges, x, side), how, x, edges)
    assert search(x, edges).tolist() == np.searchsorted(edges.numpy(), x.numpy(), side).tolist()


@pytest.mark.parametrize("how", ["vmap", "export", "strict"])
def test_digitize_refuses_traced_edges_in_no_order(how):
    x, edges = torch.tensor([0.5, 2]), torch.tensor([4, 1, 0], dtype=torch.uint32)
    digitize = trace_edges(nb.digitize, how, x, edges)
    assert digitize(x, edges).tolist() == [2, 1]
    with pytest.raises(RuntimeError, match="bins must be non-decreasing or non-increasing"):
        digitize(x, torch.tensor([0, 4, 1], dtype=torch.uint32))


def test_no_cuda_graph_replays_the_operators():
    for name in "call", "call_backward", "searchsorted":
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.nubin_xp, name).default.tags


def test_bins_themselves_work_under_vmap():
    x = batch(9)
    assert torch.equal(torch.vmap(nb.Bins(EDGES).index)(x), BINS.index(x))
    assert torch.equal(torch.vmap(nb.Bins(EDGES).count)(x), BINS.count(x, axis=1))


@pytest.mark.parametrize("x", [batch(9), batch(9).T.contiguous().T, batch(9)[::2].double()])
def test_the_operators_pass_opcheck(x):
    calls, module, edges = [], Bucketize(FEATURES), torch.tensor(EDGES)

    class Recorder(torch.fx.Interpreter):
        def call_function(self, target, arguments, options):
            if getattr(target, "namespace", None) == "nubin_xp":
                calls.append((target, arguments))
            return super().call_function(target, arguments, options)

    backend = aot_autograd(fw_compiler=lambda graph, _: make_boxed_func(Recorder(graph).run))
    torch.compile(lambda: (module(x), bucketize(x, edges)), fullgraph=True, backend=backend)()
    assert len(calls) == 2
    for operator, arguments in calls:
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}


ROWS = [{0: torch.export.Dim("rows")}]


@pytest.mark.build
def test_exported_programs_load_without_this_package(tmp_path):
    for i, (name, make) in enumerate(CALLERS.items()):
        module, strict = make(), i % 2 == 0
        program = torch.export.export(module, (batch(5),), dynamic_shapes=ROWS, strict=strict)
        torch.export.save(program, tmp_path / f"{name}.pt2")
        torch.save((batch(99), module(batch(99))), tmp_path / f"{name}.pt")
    code = """
        import pathlib, sys, torch
        sys.modules["nubin_xp"] = None
        for path in pathlib.Path().glob("*.pt2"):
            x, expected = torch.load(path.with_suffix(".pt"))
            print(torch.equal(torch.export.load(path).module()(x), expected))
    """
    assert run_python(code, cwd=tmp_path).split() == ["True"] * len(CALLERS)


@pytest.mark.parametrize("dtype", ["bool", *hostile.INTEGERS, *hostile.FLOATS])
def test_exported_programs_are_exact(dtype, rng, closed):
    edges = np.sort([*hostile.edges(rng, "past 2**53", "float64", 9), -np.inf, 0, 0.1, np.inf])
    host = hostile.probes(rng, edges, dtype)
    x, expected = torch.from_numpy(host), oracle.index(host, edges, closed).tolist()
    module = Bucketize(nb.Bins(edges, closed=closed))
    assert torch.export.export(module, (x,)).module()(x).tolist() == expected


@pytest.mark.parametrize(
    ("dtype", "strict"),
    [("bool", True), ("uint16", False), ("int32", False), ("uint32", True), ("int64", False)],
)
def test_the_exported_drop_in_is_exact_where_torch_is_not(dtype, strict, rng):
    host = hostile.probes(rng, np.array(EDGES), dtype)
    x = torch.from_numpy(host)
    program = torch.export.export(DropIn(torch.float32), (x,), strict=strict).module()
    assert program(x).tolist() == oracle.index(host, np.float32(EDGES), nan="last").tolist()


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("name", ["index", "drop-in"])
@pytest.mark.parametrize(("recorded", "other"), [("float32", "float64"), ("int64", "float32")])
def test_an_exported_program_refuses_another_dtype(name, recorded, other, strict):
    x = torch.ones(3, dtype=getattr(torch, recorded))
    program = torch.export.export(CALLERS[name](), (x,), strict=strict).module()
    with pytest.raises(RuntimeError, match=r"(?i)type"):
        program(x.to(getattr(torch, other)))


def test_the_exported_drop_in_refuses_uint64_by_name():
    with pytest.raises(TypeError, match="uint64 when the edges are traced"):
        torch.export.export(
            DropIn(torch.float32), (torch.ones(3, dtype=torch.uint64),), strict=False
        )


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("index", "float64"), ("lookup", "float32"), ("features", "int64")],
)
@pytest.mark.build
def test_onnx_runtime_gives_the_same_answers(name, dtype, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    module, x = MODULES[name]().eval(), batch(99).to(getattr(torch, dtype))
    torch.onnx.export(module, (x[:5],), tmp_path / "m.onnx", dynamic_shapes=ROWS, verbose=False)
    session = runtime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    (found,) = session.run(None, {"x": x.numpy()})
    np.testing.assert_array_equal(found, module(x).detach().numpy(), strict=True)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", CALLERS)
def test_jit_trace_records_operators_and_not_a_constant(name):
    module = CALLERS[name]()
    assert torch.equal(torch.jit.trace(module, batch(5))(batch(99)), module(batch(99)))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("edges", [EDGES, np.geomspace(1e-9, 1e9, 99)], ids=["even", "skewed"])
def test_bins_themselves_work_under_jit_trace(edges):
    bins, features = nb.Bins(edges), nb.FeatureBins([edges, [], [0]])
    levels = torch.arange(len(edges) + 1)

    def function(x):
        return (
            bins.index(x),
            bins.lookup(x, levels, fill=-1),
            bins.count(x, axis=1),
            features.index(x),
        )

    found = torch.jit.trace(function, batch(5))(batch(99))
    assert all(map(torch.equal, found, function(batch(99))))
