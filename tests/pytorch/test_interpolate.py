"""nubin_xp.torch.Interpolate, and tables with further axes in both modules."""

import copy
import pickle

import numpy as np
import pytest

import nubin_xp as nb

from ..support.processes import ROOT

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.func import functional_call, stack_module_state  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from nubin_xp.torch import Bucketize, Interpolate, bucketize  # noqa: E402

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
    "ignore::torch.jit.TracerWarning",
    "ignore:The .grad attribute",
)
INF, NAN = torch.inf, torch.nan
EDGES = {"a": [-INF, 0, 2, 2, 6], "b": [1, 1], "c": [0, 4]}
X = torch.tensor([[-INF, 0, -1], [-3, 1, 0], [1.5, 2, 1], [2, NAN, 4], [6, 1, 5], [7, 0, NAN]])


def trained(*shape):
    return nn.Parameter(torch.from_numpy(np.random.default_rng(1).random(shape, np.float32)))


def as_dict(x):
    return {"c": x[..., 2], "b": x[..., 1].double(), "a": x[..., 0]}


# Each makes a module, and comes with what turns X into its input.
CASES = {
    "curve": (lambda: Interpolate(nb.Bins(EDGES["a"], closed="right"), trained(5), left=7), None),
    "embedding": (lambda: Interpolate(EDGES, trained(3, 5, 4), right=8, fill=0), None),
    "dict": (lambda: Interpolate(EDGES, trained(3, 6, 2), left=7, fill=0), as_dict),
    "axis": (
        lambda: Interpolate(nb.FeatureBins(EDGES, axis=1), trained(3, 5, 2, 2), fill=0),
        lambda x: x[..., None],
    ),
    "palette": (
        lambda: Bucketize(nb.FeatureBins(EDGES, axis=-2), values=trained(3, 6, 2), fill=[8, 9]),
        lambda x: x[..., None],
    ),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.fixture(params=CASES)
def case(request):
    make, arrange = CASES[request.param]
    return make(), arrange or (lambda x: x)


def with_gradients(call, module, arrange, x=X):
    x = x.clone().requires_grad_()
    y = call(arrange(x))
    weights = torch.arange(y.numel()).view(y.shape) * 1.0
    return y, *torch.autograd.grad(y, (x, module.values), weights, materialize_grads=True)


def assert_same(found, expected):
    assert_close(found, expected, equal_nan=True)


def test_it_is_interp_and_locate(torch_backend):
    bins, values = nb.FeatureBins([[0, 2], [0, 1, 5]]), [[0.0, 4], [1.0, 2, 4]]
    x = torch_backend.array([[1, 3], [NAN, 9]])
    module = Interpolate(bins, values, right=-1, fill=0).to(x.device)
    assert module(x).tolist() == [[2, 3], [0, -1]]
    assert_same(module.locate(x), bins.locate(x))
    assert repr(module) == "Interpolate(features=2, edges=3)"


def test_plain_edges_serve_as_bins():
    x = torch.tensor([[1.0, 2]])
    for edges in [1, 2], torch.tensor([1, 2]), range(1, 3):
        assert Bucketize(edges)(x).tolist() == [[1, 2]]
    for edges in [[0, 2], [0, 8]], torch.tensor([[0, 2], [0, 8]]), {"a": [0, 2], "b": [0, 8]}:
        assert Interpolate(edges, [[0, 4], [0, 4]])(x).tolist() == [[2, 1]]


def test_compiled_it_runs_our_operators_both_ways(case):
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd

    (module, arrange), graphs = case, []

    def record(graph, inputs):
        graphs.append(str(graph.graph))
        return make_boxed_func(graph.forward)

    backend = aot_autograd(fw_compiler=record, bw_compiler=record)
    compiled = torch.compile(module, fullgraph=True, dynamic=True, backend=backend)
    for x in X, X.repeat(2, 1)[1:]:
        found, expected = (with_gradients(call, module, arrange, x) for call in (compiled, module))
        assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    assert ["nubin_xp.call_backward" in graph for graph in graphs] == [False, True]


@pytest.mark.build
def test_inductor_compiles_a_whole_step():
    module, codes = CASES["embedding"][0](), Bucketize(EDGES)

    def step(x):
        return module(x) * (codes(x) + bucketize(x, X[1:3, 0]))[..., None]

    calls = torch.compile(step, fullgraph=True), step
    assert_same(*(with_gradients(call, module, lambda x: x) for call in calls))


@pytest.mark.parametrize(
    "name",
    [name if name != "dict" else pytest.param(name, marks=pytest.mark.build) for name in CASES],
)
def test_vmap_export_trace_and_meta(name):
    module, arrange = CASES[name][0](), CASES[name][1] or torch.clone
    expected = with_gradients(module, module, arrange)
    batched = torch.vmap(lambda x: module(arrange(x)))
    assert_same(with_gradients(lambda x: batched(x[None])[0], module, lambda x: x), expected)
    rows = {0: torch.export.Dim("rows")}
    shapes = [dict.fromkeys(as_dict(X), rows) if arrange is as_dict else rows]
    example, strict = (arrange(X[:2].clone()),), module.values.shape[-1] > 2  # Some each way.
    program = torch.export.export(module, example, dynamic_shapes=shapes, strict=strict)
    assert "nubin_xp" not in program.graph_module.code
    assert_same(with_gradients(runner := program.module(), runner, arrange), expected)
    assert_same(torch.jit.trace(module, (arrange(X[:2]),))(arrange(X)), expected[0])
    assert module.to("meta")(arrange(X.to("meta"))).shape == expected[0].shape


def test_gradients_for_each_sample_also_when_compiled():
    module = CASES["embedding"][0]()

    def loss(values, row):
        return functional_call(module, {"values": values}, row).square().sum()

    by_sample = torch.vmap(torch.func.grad(loss), in_dims=(None, 0))
    expected = torch.cat(
        [torch.autograd.grad(loss(module.values, x), module.values)[0][None] for x in X]
    )
    for call in by_sample, torch.compile(by_sample, fullgraph=True, backend="aot_eager"):
        assert_same(call(module.values.detach(), X), expected)


class Locates(nn.Module):
    def __init__(self, edges):
        super().__init__()
        self.inner = Interpolate(edges, torch.zeros(len(edges)))

    def forward(self, x):
        return self.inner.locate(x)


@pytest.mark.parametrize(
    ("edges", "x"),
    [
        (EDGES["a"], X),
        ([-(2**63), 2**62, 2**62 + 4], torch.tensor([-(2**63), 2**61, 2**62 + 1, 2**63 - 1])),
        ([0.5, 3], torch.tensor([0, 1, 3, 4], dtype=torch.uint8)),
    ],
)
def test_locate_in_graphs(edges, x):
    module = Locates(edges)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for call in compiled, torch.vmap(module), torch.export.export(module, (x,)).module():
        assert_same(call(x), nb.Bins(edges).locate(x))


@pytest.mark.build
def test_onnx_runtime_gives_the_same_answers(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    module, x = CASES["embedding"][0]().eval(), X
    shapes = [{0: torch.export.Dim("rows")}]
    torch.onnx.export(module, (x[:2],), tmp_path / "m.onnx", dynamic_shapes=shapes, verbose=False)
    session = runtime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    assert_same(torch.from_numpy(session.run(None, {"x": x.numpy()})[0]), module(x))


class Together(nn.ModuleList):
    def forward(self, x):
        return [module(x) for module in self]


class HugeKnotsInRows(nn.Module):
    def forward(self, x):
        knots = torch.tensor([[-(2.0**200), 2.0**200], [0, 1]], dtype=x.dtype)
        return nb.interp(x.expand(2, 2, 2), knots, [0, 1])


class Periodic(nn.Module):
    def forward(self, x):
        return nb.interp(x, [0, 1, 1 + 2**-30], [0, 1, 4], period=2 + 2**-30)


def assert_same_in_onnx(modules, x):
    runtime, model = pytest.importorskip("onnxruntime"), Together(modules).eval()
    data = torch.onnx.export(model, (x,), verbose=False).model_proto.SerializeToString()
    session = runtime.InferenceSession(data, providers=["CPUExecutionProvider"])
    found = [torch.from_numpy(y) for y in session.run(None, {"x": x.numpy()})]
    assert_close(found, model(x), rtol=0, atol=0, equal_nan=True)


@pytest.mark.build
def test_onnx_takes_integers_with_a_fill_that_the_module_writes():
    with_entry = Bucketize([1], values=torch.eye(2), fill=[7, 8])
    with_edgeless = Interpolate([[0, 2], []], torch.eye(2), fill=7)
    assert_same_in_onnx([with_entry, with_edgeless], torch.tensor([[0, 5], [1, 0]]))


@pytest.mark.build
def test_onnx_rounds_no_float64_to_float32():
    values = torch.eye(2, dtype=torch.float64)
    modules = [
        Interpolate([0, 1], values[0], left=0.1, right=1e300, fill=1e-60),
        Interpolate([[0, 1], []], values, fill=0.1),
        Bucketize([0], values=values[0], fill=0.1),
        HugeKnotsInRows(),
        Periodic(),
    ]
    assert_same_in_onnx(modules, torch.tensor([[-1, 2], [NAN, 0]], dtype=torch.float64))


def test_states_copies_and_ensembles():
    edges = [[0, 2], [0, 1, 5]], [[0, 1, 5], [0, 2]]
    first, second = (Interpolate(each, trained(2, 3, 2), right=9) for each in edges)
    x = torch.tensor([[1.0, 3], [4, 1]])
    state, base = stack_module_state([first, second]), copy.deepcopy(first).to("meta")
    found = torch.vmap(lambda *state: functional_call(base, state, x))(*state)
    assert_same(found, torch.stack([first(x), second(x)]))
    compiled = torch.compile(first, fullgraph=True, backend="aot_eager")
    assert not torch.equal(compiled(x), second(x))
    first.load_state_dict(second.state_dict())
    for call in first, compiled, pickle.loads(pickle.dumps(first)):
        assert torch.equal(call(x), second(x))
    assert first.half()(x).dtype == torch.float16
    with pytest.raises(RuntimeError, match="feature 0 has none"):
        first.load_state_dict(Bucketize([[], [1]]).state_dict(), strict=False)


def test_a_flag_is_embedded_once_it_is_fitted_with_its_outer_edges():
    flag, values = torch.tensor([[0.0], [0], [1], [1]]), torch.arange(49.0)[None]
    with pytest.raises(ValueError, match="outer=True"):
        Interpolate(nb.FeatureBins.from_quantiles(flag, 48), values)
    module = Interpolate(nb.FeatureBins.from_quantiles(flag, 48, outer=True), values)
    assert len(module(flag).unique()) == 2
    with pytest.raises(ValueError, match="outer=True"):
        module.bins = nb.FeatureBins([[0.5]])


@pytest.mark.parametrize("axis", [-1, 0])
@pytest.mark.parametrize(
    ("fill", "expected"),
    [(7, [[7, 7]] * 2), ([7, 8], [[7, 8]] * 2), ([[6, 7], [8, 9]], [[6, 7], [8, 9]])],
)
def test_missing_values_and_features_with_no_edges_give_fill(fill, expected, axis):
    bins, x = nb.FeatureBins([[0, 2], []], axis=axis), torch.tensor([[NAN, NAN], [1, 5]])
    module = Interpolate(bins, [[[0, 0], [2, 4]], np.empty((0, 2))], fill=fill)
    found = module(x.movedim(1, axis)).movedim(axis % 2, 1)
    assert found.tolist() == [expected, [[1, 2], expected[1]]]
    found = Bucketize(bins, values=torch.ones(2, 3, 2).long(), fill=fill)(x.movedim(1, axis))
    assert found.movedim(axis % 2, 1).tolist() == [expected, [[1, 1], [1, 1]]]


@pytest.mark.parametrize("mode", ["eager", "compile", "export"])
def test_a_parameter_as_fill_learns_from_missing_values_alone(mode):
    x = torch.tensor([[NAN, 3, 0], [1, NAN, 0], [NAN, 0, NAN]])
    module = Interpolate([[0, 2], [0, 3], []], trained(3, 2, 1), fill=trained(3, 1))
    call = torch.export.export(module, (x,)).module() if mode == "export" else module
    y = (torch.compile(call, fullgraph=True, backend="aot_eager") if mode == "compile" else call)(x)
    y.sum().backward()
    assert y[0, 0] == module.fill[0]
    assert call.fill.grad.ravel().tolist() == [2, 1, 3]
    assert call.values.grad.ravel().tolist() == [0.5, 0.5, 1, 1, 0, 0]


FILLS = {"none": None, "number": 0, "entry": [7, 8], "parameter": nn.Parameter(torch.ones(2))}


@pytest.mark.parametrize("own", ["none", "number", "entry"])
@pytest.mark.parametrize("saved", FILLS)
def test_a_checkpoint_brings_left_right_and_fill(saved, own):
    x, values = torch.tensor([-1, 0.5, 2, NAN]), torch.tensor([[1.0, 2], [3, 4]])
    for source, module in [
        (
            Interpolate([0, 1], values, left=-5, fill=FILLS[saved]),
            Interpolate([0, 1], values * 0, right=9, fill=FILLS[own]),
        ),
        (
            Bucketize([0], values=values, fill=FILLS[saved]),
            Bucketize([0], values=values * 0, fill=FILLS[own]),
        ),
    ]:
        module.load_state_dict(source.state_dict())
        for each in module, copy.deepcopy(module), pickle.loads(pickle.dumps(source)):
            assert_same(each(x), source(x))


def test_a_tensor_fill_is_never_lost_in_silence():
    module, state = Interpolate([0, 1], [1, 2]), Interpolate([0, 1], [1, 2]).state_dict()
    learned = Interpolate([0, 1], [1, 2], fill=nn.Parameter(torch.tensor(5.0)))
    with pytest.raises(RuntimeError, match=r'Missing key.*"fill"'):
        learned.load_state_dict(state)
    learned = Interpolate([0, 1], [1, 2], fill=nn.Parameter(torch.tensor(5.0)))
    with pytest.raises(RuntimeError, match="tensor `fill`"):
        module.load_state_dict(state | {"bins": learned.bins})
    with pytest.raises(ValueError, match="tensor `fill`"):
        functional_call(module, {"bins": learned.bins}, X)


def test_a_list_of_values_takes_the_default_dtype():
    assert Interpolate([0, 1], [1, 2]).values.dtype == torch.float32
    assert Interpolate([0, 1], np.array([1.0, 2])).values.dtype == torch.float64
    assert Bucketize([[0], []], values=[[1.0, 2], [3]]).values.dtype == torch.float32
    assert Bucketize([0], values=[1, 2]).values.dtype == torch.int64


def load(name, version=3, **options):
    return torch.load(ROOT / "tests" / "stored" / f"format{version}-{name}.pt", **options)


def test_state_dicts_and_modules_of_format_4():
    x = {"age": torch.tensor([0, 65, NAN]), 7: torch.tensor([0.5, NAN, 1])}
    makers = {
        "interpolate": lambda: Interpolate([[0, 1], [0, 1]], torch.zeros(2, 2, 2)),
        "lookup": lambda: Bucketize([[0], [0]], values=torch.zeros(2, 3).long()),
        "bucketize": lambda: Bucketize([0], nan=-1),
    }
    expected = {
        "interpolate": [[[-1, -1], [8, 9]], [[2, 3], [8, 9]], [[6, 7], [8, 9]]],
        "lookup": [[0, 3], [2, -7], [-7, 3]],
        "bucketize": [[0, 0], [2, 1], [3, 0]],
    }
    for name, make in makers.items():
        (module := make()).load_state_dict(load(f"{name}-state-dict", 4, weights_only=True))
        for each in module, load(f"{name}-module", 4, weights_only=False):
            assert each(x).tolist() == expected[name]


def test_older_modules_still_put_missing_values_last():
    x = torch.tensor([0, NAN])
    for name, module, expected in [
        ("default-index", Bucketize([0]), [0, 2]),
        ("default-lookup", Bucketize([0, 1], values=[0.0, 0, 0]), [5, 7]),
    ]:
        module.load_state_dict(load(f"{name}-state-dict", weights_only=True))
        program = torch.export.export(module, (x,)).module()
        pickled = load(f"{name}-module", weights_only=False)
        for each in module, program, pickled, copy.deepcopy(module), copy.deepcopy(pickled):
            assert each(x).tolist() == expected
    entries = load("entry-fill-module", weights_only=False)
    assert entries(x).tolist() == [[0, 1], [8, 9]]


def test_state_dicts_and_modules_of_format_3():
    x = {"age": torch.tensor([0, 65, 99]), 7: torch.tensor([0.5, NAN, 1])}
    curve = Interpolate([[0, 1], [0, 1]], torch.zeros(2, 2, 2), left=-1, fill=0)
    curve.load_state_dict(load("interpolate-state-dict", weights_only=True))
    for module in curve, load("interpolate-module", weights_only=False):
        assert module(x).tolist() == [[[-1, -1], [4, 5]], [[2, 3], [0, 0]], [[2, 3], [4, 5]]]
    codes = Bucketize([0])
    codes.load_state_dict(load("bucketize-state-dict", weights_only=True))
    for module in codes, load("bucketize-module", weights_only=False):
        assert module(x).tolist() == [[0, 0], [1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (([], []), {}, ValueError, "at least one edge"),
        (([0, 1], [1, 2, 3]), {}, ValueError, "2 entries, one for each edge"),
        (([0], [1]), {}, ValueError, "there is one.*outer=True"),
        (({"a": [0, 1], "flag": [0.5]}, torch.ones(2, 2)), {}, ValueError, "'flag' has one"),
        (([[0, 1], []], torch.ones(2, 2)), {}, ValueError, "feature 1 has none"),
        (([0, 1], None), {}, TypeError, "not be None"),
        (([0, 1], [1j, 0]), {}, TypeError, "real floats"),
        (([0, 1], [1, 1e39]), {}, ValueError, "default dtype"),
        (([0, 1], [1, 2]), {"left": "a"}, TypeError, "left must be a number"),
        (([0, 1], [1, 2]), {"fill": "last"}, TypeError, "fill must be a number"),
        (([0, 1], trained(2, 3)), {"fill": [1, 2]}, ValueError, r"have shape \(3,\)"),
        (([0, 1], trained(2) * 0.02), {}, TypeError, "values needs a gradient"),
        (([0, 1], [*trained(2)]), {}, TypeError, "values needs a gradient"),
        (([0, 1], trained(2, 3)), {"fill": trained(3) * 2}, TypeError, "fill needs a gradient"),
        (([0, 1], [1, 2]), {"left": trained(1)[0]}, TypeError, "left needs a gradient"),
        ((5, [1]), {}, TypeError, "bins must be a Bins, FeatureBins or edges"),
        (({"a": [0, 1]}, {"a": trained(2)}), {}, TypeError, r"one nn\.Parameter"),
    ],
)
def test_bad_options_are_refused_at_once(arguments, options, error, message):
    with pytest.raises(error, match=message):
        Interpolate(*arguments, **options)
