"""The methods of bins and the NumPy drop-ins inside torch.compile, and the graphs they leave."""

import numpy as np
import pytest

import nubin_xp as nb

torch = pytest.importorskip("torch")
from functorch.compile import make_boxed_func  # noqa: E402
from torch._dynamo.backends.common import aot_autograd  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from nubin_xp.torch import Bucketize, bucketize  # noqa: E402

from ..support.processes import run_python  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

EDGES = [-1.5, 0, 0.25, 2]
BINS = nb.Bins(EDGES, closed="right")
FEATURES = nb.FeatureBins({"a": EDGES, "b": [0, 1], "c": [-1, 0, 4]})
JOINT = nb.JointBins([BINS, [0]])
KNOTS, NUMPY_KNOTS = torch.tensor(EDGES), np.array(EDGES)

# Each takes x of (n, 3), and a table of (3, 10) that may need a gradient.
CALLS = {
    "Bins": lambda x, v: (
        BINS.index(x),
        BINS.index(x, dtype=np.uint8, nan="last"),
        BINS.lookup(x, v[0, :5]),
        BINS.lookup(x, [5, 6, 7, 8, 9], fill=-1),
        BINS.interp(x, v[:, :4].T, left=7, fill=0),
        *BINS.locate(x),
        BINS.count(x),
        BINS.count(x, weights=x.nan_to_num() * v[0, 0], axis=0, nan="own"),
    ),
    "FeatureBins": lambda x, v: (
        FEATURES.index(x, dtype=torch.int16, nan="own", offsets=True),
        FEATURES.index({"c": x[:, 2], "a": x[:, 0], "b": x[:, 1].double()}),
        FEATURES.lookup(x, v[:, :5], fill="last"),
        FEATURES.interp(x, {"b": v[1, :2], "a": v[0, :4], "c": v[2, :3]}),
        *FEATURES.locate(x),
        FEATURES.count(x),
    ),
    "JointBins": lambda x, v: (
        JOINT.index((x[:, 0], x[:, 1])),
        JOINT.lookup(x[:, :2], v[0].view(5, 2)),
        JOINT.count((x[:, 0], x[:, 1]), weights=v[0, 0] * x[:, 2].nan_to_num()),
    ),
    "drop-ins": lambda x, v: (
        nb.digitize(x, range(3)),
        nb.digitize(x, KNOTS.flip(0), right=True),
        nb.searchsorted(NUMPY_KNOTS, x, side="right"),
        nb.interp(x, EDGES, [1, 5, 2, 0], right=9),
        nb.interp(x, KNOTS, v[0, :4]),
        nb.interp(x, KNOTS, KNOTS, period=5),
    ),
    "rows": lambda x, v: (
        nb.searchsorted(v[:, :4].detach().sort().values, x.T),
        nb.interp(x.T, v[:, :4].exp().cumsum(1) - 3, v[:, 4:8]),
        nb.interp(x.T, KNOTS.expand(3, 4), KNOTS),
    ),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def make_batch(n_rows):
    x = np.random.default_rng(n_rows).normal(size=(n_rows, 3)).astype("f4")
    x.flat[:6] = [np.nan, 0, -np.inf, 2, np.nan, 0.25]
    return torch.from_numpy(x)


def run_with_gradients(function, n_rows):
    inputs = make_batch(n_rows), torch.linspace(-1, 1, 30).cos().view(3, 10)
    results = function(*[tensor.requires_grad_() for tensor in inputs])
    live = [y for y in results if y.requires_grad]
    weights = [torch.arange(y.numel()).view(y.shape).to(y) / y.numel() for y in live]
    gradients = torch.autograd.grad(live, inputs, weights, materialize_grads=True)
    return [y.requires_grad for y in results], results, gradients


def compile_recording(function, **options):
    """Return the compiled function, and a list that gains the text of each of its graphs."""
    graphs = []

    def record(graph, inputs):
        graphs.append(str(graph.graph))
        return make_boxed_func(graph.forward)

    backend = aot_autograd(fw_compiler=record)
    return torch.compile(function, fullgraph=True, backend=backend, **options), graphs


@pytest.mark.build
@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("name", CALLS)
def test_one_whole_graph_gives_the_eager_results_and_gradients_at_any_size(name, engine):
    compiled, graphs = compile_recording(CALLS[name], dynamic=True)
    with nb.config(engine=engine):
        found = [run_with_gradients(compiled, n_rows) for n_rows in (7, 200)]
    expected = [run_with_gradients(CALLS[name], n_rows) for n_rows in (7, 200)]
    assert_close(found, expected, equal_nan=True)
    assert len(graphs) == 2  # Forward and backward.
    assert ("nubin_xp" in graphs[0]) == (engine == "auto")


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_other_edges_never_run_a_stale_graph(engine):
    compiled, _ = compile_recording(lambda bins, x: bins.index(x))
    x, edges = torch.tensor([1.5, 5.5]), np.array([1.0, 2])
    digitize, _ = compile_recording(lambda x: nb.digitize(x, edges))
    with nb.config(engine=engine):
        for _ in range(2):  # Each is freed at once, so the next may take its address.
            assert compiled(nb.Bins([1, 2]), x).tolist() == [1, 2]
            assert compiled(nb.Bins([5, 6]), x).tolist() == [0, 1]
            assert compiled(nb.Bins([1.5, 6], closed="right"), x).tolist() == [0, 1]
        assert digitize(x).tolist() == [1, 2]
        edges += 4
        assert digitize(x).tolist() == [0, 1]
        edges[0] = np.nan
        with pytest.raises((ValueError, RuntimeError), match="bins must"):
            digitize(x)


def test_a_graph_picks_features_by_name_or_position():
    compiled, _ = compile_recording(lambda bins, x: bins["a"].index(x) + 10 * bins[-1].index(x))
    x = torch.tensor([0.5, 1.5])
    assert compiled(nb.FeatureBins({"a": [1], "b": [0]}), x).tolist() == [10, 11]
    assert compiled(nb.FeatureBins({"b": [0], "a": [1]}), x).tolist() == [0, 11]


def test_a_graph_reads_n_slots_and_follows_num_embeddings():
    assert compile_recording(lambda: torch.zeros(FEATURES.n_slots))[0]().shape == (5, 3, 4)
    module = Bucketize([[0], [1]], nan="own", offsets=True)
    compiled, _ = compile_recording(lambda: torch.zeros(module.num_embeddings))
    assert len(compiled()) == 6
    module.load_state_dict(Bucketize([[0, 1], [1]], nan=8).state_dict())
    assert len(compiled()) == 9


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.9 compiles vmap of no module")
def test_vmap_of_a_module_compiles_to_one_graph():
    module, x = Bucketize(FEATURES), make_batch(5)
    assert torch.equal(compile_recording(torch.vmap(module))[0](x), module(x))


def test_on_the_cpu_one_graph_serves_modules_with_other_edges():
    compiled, graphs = compile_recording(lambda module, x: module(x))
    for edge in range(3):
        assert compiled(Bucketize([edge]), torch.arange(3)).sum() == 3 - edge
    assert len(graphs) == 1


def test_an_inlined_module_follows_new_edges_or_fails():
    module, x = Bucketize([1, 2]), torch.tensor([1.5, 5.5])
    compiled, graphs = compile_recording(module)
    with nb.config(engine="portable"):
        assert compiled(x).tolist() == [1, 2]
        for _ in range(2):
            module.cpu().load_state_dict(Bucketize([5, 6]).state_dict())
            assert compiled(x).tolist() == [0, 1]
        assert len(graphs) == 2
        module.bins.copy_(Bucketize([1, 2]).bins)
        with pytest.raises(RuntimeError, match="compile or export it again"):
            compiled(x)
    assert not any("nubin_xp" in graph for graph in graphs)


def test_off_the_cpu_a_graph_has_the_table_method_in_standard_operators():
    module, edges = Bucketize(BINS), KNOTS.to("meta")

    def function(x):
        return BINS.index(x), module(x), FEATURES.count(x)

    compiled, graphs = compile_recording(function)
    assert compiled(make_batch(5).to("meta"))[2].shape == (3, 5)
    search, searches = compile_recording(lambda x: bucketize(x, edges))
    search(make_batch(5).to("meta"))
    assert "nubin_xp" not in graphs[0] + searches[0]
    assert "searchsorted" not in graphs[0]


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_results_go_to_out_and_add_to(engine):
    def function(x, out, totals):
        BINS.index(x, out=out), BINS.count(x, add_to=totals)

    x, out, totals = make_batch(5), torch.zeros(5, 3, dtype=torch.int16), torch.ones(5).long()
    with nb.config(engine=engine):
        compile_recording(function)[0](x, out, totals)
    assert out.tolist() == BINS.index(x).tolist()
    assert totals.tolist() == (BINS.count(x) + 1).tolist()


@pytest.mark.parametrize("mode", ["auto", "portable", "export"])
@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"dtype": torch.uint8}, {"nan": "last"}),
        ({"offsets": True}, {"nan": "own"}),
        ({"values": torch.arange(256)[None]}, {"fill": "last"}),
    ],
)
def test_a_graph_with_no_room_for_missing_values_raises(options, cure, mode):
    """Our operator can look for one. Any other graph asks at once, if x is of floats."""

    def trace(module, x):
        if mode == "export":
            return torch.export.export(module, (x,)).module()(x)
        with nb.config(engine=mode):
            return compile_recording(module)[0](x)

    bins, whole = nb.FeatureBins([range(255)]), torch.tensor([[0], [999]])
    cured = Bucketize(bins, **options, **cure)
    assert trace(Bucketize(bins, **options), whole).tolist() == [[1], [255]]
    assert trace(cured, whole.float()).tolist() == [[1], [255]]
    if mode == "auto":
        assert trace(Bucketize(bins, **options), whole.float()).tolist() == [[1], [255]]
    with pytest.raises((ValueError, RuntimeError), match=f"{next(iter(cure))}="):
        trace(Bucketize(bins, **options), whole * (torch.nan if mode == "auto" else 1.0))


def test_what_no_graph_can_hold_breaks_it_and_stays_exact():
    def function(x):
        return nb.Bins([2**53 + 1]).index(x) + torch.as_tensor(FEATURES["a"].index([0.1, 0.1, 9]))

    x = torch.tensor([2**53, 2**53 + 1, 2**53 + 4])
    assert torch.compile(function, backend="eager")(x).tolist() == [2, 3, 5]


@pytest.mark.parametrize("owner", [BINS, FEATURES, Bucketize(BINS)], ids=["one", "many", "module"])
def test_a_compiled_function_may_read_the_edges(owner):
    def function(x):
        edges = owner.edges[0] if owner is FEATURES else owner.edges
        return nb.digitize(x, edges)

    x = make_batch(5)
    assert torch.equal(torch.compile(function, backend="eager")(x), nb.digitize(x, EDGES))


@pytest.mark.build
def test_the_first_call_may_be_a_compiled_one():
    code = """
        import torch, nubin_xp as nb
        bins = nb.Bins([0, 1])
        function = lambda x: bins.index(x) + nb.digitize(x, [5])
        print(torch.compile(function, fullgraph=True, backend="eager")(torch.ones(2)).tolist())
    """
    assert run_python(code).strip() == "[2, 2]"


@pytest.mark.build
def test_inductor_makes_one_kernel_of_the_slots_and_an_embedding():
    from torch._inductor import config, metrics

    bins, x = nb.Bins(np.sort(np.random.default_rng(0).random(49))), make_batch(64)
    table = torch.rand(51, 16)
    compiled = torch.compile(lambda x: torch.embedding(table, bins.index(x)), fullgraph=True)
    metrics.reset()
    with nb.config(engine="portable"), config.patch(fx_graph_cache=False):
        assert torch.equal(compiled(x), table[bins.index(x)])
    assert metrics.generated_kernel_count == 1


@pytest.mark.build
def test_inductor_keeps_the_check_of_a_modules_buffer():
    module, x = Bucketize([1, 2]), torch.tensor([1.5, 5.5])
    compiled = torch.compile(module, fullgraph=True)
    with nb.config(engine="portable"):
        assert compiled(x).tolist() == [1, 2]
    module.bins.copy_(Bucketize([5, 6]).bins)
    with pytest.raises(RuntimeError, match="compile or export it again"):
        compiled(x)
