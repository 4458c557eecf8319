"""Bucketize under torch's tools: as a module with a buffer would behave, or an error."""

import copy
import gc
import weakref

import numpy as np
import pytest

import nubin_xp as nb

from ..support.processes import run_python

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.func import functional_call, stack_module_state  # noqa: E402
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn  # noqa: E402

from nubin_xp.torch import Bucketize, bucketize  # noqa: E402

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning"
)
LOW, HIGH, X = nb.Bins([1, 2]), nb.Bins([5, 6]), torch.tensor([1.5, 5.5, torch.nan])
BY_LOW, BY_HIGH = [1, 2, 3], [0, 1, 3]


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def compiled(function):
    return torch.compile(function, fullgraph=True, backend="aot_eager")


def test_functional_call():
    module, state = Bucketize(LOW), Bucketize(HIGH, nan="own").state_dict()
    for call in functional_call, compiled(lambda *arguments: functional_call(*arguments)):
        assert call(module, state, X).tolist() == [0, 1, 3]
        assert module(X).tolist() == BY_LOW
    looks_up = Bucketize(LOW, values=[7, 8, 9], fill=9)
    for call in functional_call, compiled(lambda *arguments: functional_call(*arguments)):
        assert call(looks_up, state, X).tolist() == [7, 8, 9]
        with pytest.raises(ValueError, match="values"):
            call(looks_up, Bucketize(nb.Bins(range(9))).state_dict(), X)


def test_under_torch_func_only_a_missing_value_needs_room():
    module, x = Bucketize([[1], [2]], offsets=True), torch.tensor([[0.0, 5], [1, 0]])

    def total(table, x):
        return table[module(x)].sum()

    by_row = torch.vmap(torch.func.grad(total), in_dims=(None, 0))
    assert torch.vmap(module)(x).tolist() == [[0, 3], [1, 2]]
    assert by_row(torch.zeros(4), x).tolist() == [[1, 0, 0, 1], [0, 1, 1, 0]]
    for call in torch.vmap(module), lambda x: by_row(torch.zeros(4), x):
        with pytest.raises(ValueError, match="x has a missing value"):
            call(x / x)


def test_under_grad_x_and_edges_may_be_closed_over():
    x, edges, other = X[:2], torch.tensor([1.0, 2]), Bucketize(LOW).state_dict()
    for find_slots in (
        lambda: LOW.index(x),
        lambda: LOW.lookup(x, [0, 1, 2]),
        lambda: nb.Bins(edges).index(x),
        lambda: nb.digitize(x, edges),
        lambda: bucketize(x, edges),
        lambda: Bucketize(LOW)(x),
        lambda: functional_call(Bucketize(HIGH), other, x),
    ):
        gradient = torch.func.grad(lambda table, f=find_slots: table[f()].sum())(torch.zeros(3))
        assert gradient.tolist() == [0, 1, 1]


def test_an_ensemble_by_stack_module_state():
    modules = [Bucketize(LOW), Bucketize(HIGH)]
    state, base = stack_module_state(modules), copy.deepcopy(modules[0]).to("meta")
    found = torch.vmap(lambda *state: functional_call(base, state, X))(*state)
    assert found.tolist() == [BY_LOW, BY_HIGH]


@pytest.mark.parametrize(
    "change",
    [
        lambda module, other: setattr(module, "bins", HIGH),
        lambda module, other: setattr(module, "bins", other.bins),
        lambda module, other: module.bins.copy_(other.bins),
        lambda module, other: module.bins.data.copy_(other.bins),
        lambda module, other: setattr(module.bins, "data", other.bins.clone()),
        lambda module, other: module.state_dict()["bins"].copy_(other.bins),
        lambda module, other: module.load_state_dict(other.state_dict()),
    ],
)
def test_every_change_to_the_buffer_is_followed(change):
    module = Bucketize(LOW)
    graph = compiled(module)
    assert module(X).tolist() == graph(X).tolist() == BY_LOW
    change(module, Bucketize(HIGH))
    assert torch.export.export(module, (X,)).module()(X).tolist() == BY_HIGH
    assert module(X).tolist() == graph(X).tolist() == copy.deepcopy(module)(X).tolist() == BY_HIGH
    assert module.edges.tolist() == [5, 6]


def test_an_exported_program_refuses_other_edges():
    program = torch.export.export(Bucketize(LOW), (X,)).module()
    program.load_state_dict(Bucketize(HIGH).state_dict())
    with pytest.raises(RuntimeError, match="export it again"):  # Its thresholds are constants.
        program(X)
    traced = torch.jit.trace(Bucketize(LOW), X)
    traced.load_state_dict(Bucketize(HIGH).state_dict())
    with pytest.raises(RuntimeError, match="out of"):
        traced(X)


def test_a_buffer_that_holds_no_bins_is_an_error():
    module = Bucketize(LOW)
    for value in [5, 6], None:
        with pytest.raises(TypeError, match="bins must be a Bins"):
            module.bins = value
    with pytest.raises(ValueError, match="uint8"):
        module.bins = torch.tensor([5.0, 6])
    with pytest.raises(AttributeError):
        module.edges = [5, 6]
    module.bins[-1] += 9
    with pytest.raises(ValueError, match="damaged"):
        module(X)


@pytest.mark.parametrize("decay", [0.9, 0.99, 0.999, 0.9999, 0.3])
def test_averaged_models(decay, rng):
    bins = nb.Bins(np.sort(rng.normal(size=400)))
    model = nn.Sequential(Bucketize(bins), nn.Embedding(401, 1))
    for use_buffers in False, True:
        average = AveragedModel(
            model, multi_avg_fn=get_ema_multi_avg_fn(decay), use_buffers=use_buffers
        )
        for _ in range(5):
            average.update_parameters(model)
        restored = Bucketize(LOW)
        restored.load_state_dict(average.module[0].state_dict())
        assert torch.equal(average.module[0](X), restored(X))
        assert nb.Bins(restored.edges) == bins


def test_an_average_takes_over_new_edges_or_raises():
    model = nn.Sequential(Bucketize(LOW), nn.Embedding(3, 1))
    averages = [
        AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.999), use_buffers=b)
        for b in (False, True)
    ]
    for bins in LOW, HIGH, HIGH:
        model[0].bins = bins
        for average in averages:
            average.update_parameters(model)
    assert averages[0].module[0](X).tolist() == BY_HIGH
    with pytest.raises(ValueError, match="stored bins"):
        averages[1](X)


def test_a_mean_of_equal_checkpoints_loads_unless_their_bytes_wrapped():
    module, saved = Bucketize(LOW), [Bucketize(nb.Bins([5.1, 6])).bins] * 3
    weighted = sum(weight * bins for weight, bins in zip([0.1, 0.2, 0.7], saved, strict=True))
    for mean in torch.stack(saved).float().mean(0), weighted, weighted.to(torch.uint8):
        module.load_state_dict({"bins": mean})
        assert module(X).tolist() == BY_HIGH
    for mean in sum(saved) / 3, (Bucketize(LOW).bins.float() + Bucketize(HIGH).bins) / 2:
        with pytest.raises(RuntimeError, match="copy the entry `bins`"):
            module.load_state_dict({"bins": mean})


@pytest.mark.build
def test_ddp_and_sharded_checkpoints_in_two_processes(tmp_path):
    (tmp_path / "ranks.py").write_text(
        """
import os, sys, torch, torch.distributed as dist, torch.distributed.checkpoint as dcp
import nubin_xp as nb
from nubin_xp.torch import Bucketize, Interpolate

def main(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    bins = nb.Bins([1 + 4 * rank, 2 + 4 * rank])
    model = torch.nn.Sequential(Bucketize(bins), torch.nn.Embedding(3, 1))
    x = torch.tensor([1.5, 5.5])
    before = model[0](x).tolist()
    torch.nn.parallel.DistributedDataParallel(model)(x).sum().backward()
    dcp.save(model.state_dict(), checkpoint_id=f"{folder}/saved")
    loaded = []
    for edges in [0.5, 9], range(200):
        other = torch.nn.Sequential(Bucketize(nb.Bins(edges)))
        state = other.state_dict()
        try:
            dcp.load(state, checkpoint_id=f"{folder}/saved")
            other.load_state_dict(state)
            loaded.append(other[0](x).tolist())
        except dcp.api.CheckpointException as error:
            loaded.append("Size mismatch" in str(error))
    curve = Interpolate(bins, torch.nn.Parameter(torch.zeros(2)))
    parallel = torch.nn.parallel.DistributedDataParallel(curve)
    parallel(x[rank]).backward()
    assert curve.values.grad.tolist() == [0.25, 0.75]
    own = Bucketize([0, 1, 2][: 2 + rank])
    own.weight = torch.nn.Parameter(torch.ones(1))
    torch.nn.parallel.DistributedDataParallel(own)
    try:
        assert own.edges.tolist() == [0, 1] and rank == 0
    except ValueError as error:
        assert rank == 1 and "fit the bins once" in str(error), error
    with open(f"{folder}/{rank}", "w") as file:
        gradient = model[1].weight.grad.ravel().tolist()
        print(before, model[0](x).tolist(), gradient, loaded, file=file)
    dist.barrier()
    os._exit(0)  # Destroying the group can deadlock.

if __name__ == "__main__":
    torch.multiprocessing.spawn(main, (sys.argv[1],), 2)
"""
    )
    code = "import runpy, sys; sys.argv.pop(0); runpy.run_path(sys.argv[0], run_name='__main__')"
    run_python(code, tmp_path / "ranks.py", tmp_path, GLOO_SOCKET_IFNAME="lo", timeout=300)
    for rank, before in enumerate([[1, 2], [0, 1]]):
        assert (
            tmp_path / str(rank)
        ).read_text().strip() == f"{before} [1, 2] [0.0, 1.0, 1.0] [[1, 2], True]"


def test_a_failed_load_changes_neither_edges_nor_values():
    module = Bucketize(LOW, values=[7.0, 8, 9], fill="last")
    with pytest.raises(RuntimeError, match="values"):
        module.load_state_dict(Bucketize(HIGH).state_dict() | {"values": None})
    assert module(X).tolist() == [8, 9, 9]


def test_nan_and_offsets_are_restored():
    module = Bucketize(LOW, nan=3)
    module.load_state_dict(Bucketize(nb.Bins(range(4)), nan=5).state_dict())
    assert (module(X).tolist(), module.num_embeddings) == ([2, 4, 5], 6)
    module.load_state_dict(
        Bucketize(nb.FeatureBins([[0]] * 3), nan="own", offsets=True).state_dict()
    )
    for call in module, compiled(module), copy.deepcopy(module):
        assert call(X).tolist() == [1, 4, 8]
    assert (module.num_embeddings, len(module.edges)) == (9, 3)
    with pytest.raises(RuntimeError, match="cannot hold nan=-1"):
        Bucketize(LOW, dtype=torch.uint8).load_state_dict(Bucketize(LOW, nan=-1).state_dict())


@pytest.mark.parametrize("container", [list, nn.ParameterList])
def test_parameters_are_trained_or_refused(container):
    bins = nb.FeatureBins([[0], [0, 1]])
    values = container([nn.Parameter(torch.zeros(n)) for n in bins.n_slots])
    with pytest.raises(TypeError, match=r"one nn\.Parameter"):
        Bucketize(bins, values=values)
    bins.lookup(torch.ones(2), values).sum().backward()
    assert [each.grad.tolist() for each in values] == [[0, 1], [0, 0, 1]]


def test_a_trace_refuses_another_dtype():
    bins, whole = nb.Bins([0.5, 1.7]), torch.tensor([0, 1, 2])
    for function in (
        Bucketize(bins),
        lambda x: bins.index(x),
        lambda x: bucketize(x, torch.tensor([0.5, 1.7])),
    ):
        traced = torch.jit.trace(function, whole)
        assert traced(whole.flip(0)).tolist() == [2, 1, 0]
        with pytest.raises(RuntimeError, match="dtype"):
            traced(torch.tensor([0.7, 1.5, 1.8]))


NAMED = nb.FeatureBins({"id": [2**53 + 1], "price": [-1, 0, 0.7], 7: []})


def batch(rows):
    ids, prices = torch.tensor([2**53, 2**53 + 1] * rows), torch.tensor([0.0, torch.nan] * rows)
    return {"price": prices, 7: ids.to(torch.uint8), "id": ids, "unused": prices + 1}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"nan": "own", "offsets": True, "dtype": torch.int32}, [[0, 5, 8], [1, 7, 8]]),
        ({"nan": -1}, [[0, 2, 0], [1, -1, 0]]),
        ({"values": [[1, 2], [3, 4, 5, 6], [7]], "fill": 0}, [[1, 5, 7], [2, 0, 7]]),
    ],
)
def test_a_dict_of_tensors_in_every_mode(options, expected):
    module, rows = Bucketize(NAMED, **options), torch.export.Dim("rows")
    assert module(batch(1)).is_contiguous()
    shapes = [{name: {0: rows} for name in batch(1)}]
    strict = "values" in options
    program = torch.export.export(module, (batch(2),), dynamic_shapes=shapes, strict=strict)
    for call in (
        module,
        compiled(module),
        torch.vmap(module),
        program.module(),
    ):
        found = call(batch(3))
        assert (found.tolist(), found.dtype) == (expected * 3, options.get("dtype", torch.int64))
    with pytest.raises(ValueError, match="lacks 'id'"):
        module({"price": X})


def test_tuples_as_names():
    low, high = ("price", "low"), ("price", "high")
    bins, values = nb.FeatureBins({low: [0], high: [0, 5]}), {high: [3, 4, 5], low: [1, 2]}
    module, x = Bucketize(bins, values=values), {high: X[:2], low: -X[:2]}
    for call in module, compiled(module), lambda x: bins.lookup(x, values):
        assert call(x).tolist() == [[1, 4], [1, 5]]


@pytest.mark.parametrize("first", [-np.inf, 1])
def test_include_outer_in_every_mode(closed, first):
    bins, x = nb.Bins([first, 2, 3], closed=closed, include_outer=True), torch.tensor([first, 3.0])
    module = Bucketize(bins)
    for call in module, compiled(module), torch.export.export(module, (x,)).module():
        assert call(x).tolist() == [1, 2]
    assert "include_outer=True" in repr(module)


@pytest.mark.parametrize("axis", [1, -2])
@pytest.mark.parametrize(
    "options", [{"nan": "own", "offsets": True}, {"values": torch.arange(6).view(2, 3), "fill": -1}]
)
def test_a_feature_axis_in_every_mode(axis, options):
    module, x = (
        Bucketize(nb.FeatureBins([[0], [-1, 1]], axis=axis), **options),
        torch.randn(3, 2, 4),
    )
    x[0, :, 0] = torch.nan
    expected = module(x)
    assert torch.equal(compiled(module)(x), expected)
    assert torch.equal(torch.export.export(module, (x,)).module()(x), expected)
    assert torch.equal(torch.vmap(module)(torch.stack([x, x]))[1], expected)


@pytest.mark.build
def test_an_exported_program_reaches_onnx(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    module = Bucketize(
        nb.FeatureBins([[-np.inf, 0, 0, 1, np.inf], [], [0.5, 1]], include_outer=True),
        nan="own",
        offsets=True,
    ).eval()
    x = torch.tensor([-np.inf, -1, 0, 0.5, 1, 2, np.inf, np.nan])[:, None].repeat(1, 3)
    program = torch.export.export(module, (x,))
    assert torch.equal(program.module()(x), module(x))
    torch.onnx.export(program, (), tmp_path / "m.onnx", verbose=False, dynamo=True)
    session = runtime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    np.testing.assert_array_equal(session.run(None, {"x": x.numpy()})[0], module(x).numpy())


def test_a_deleted_modules_tables_are_freed():
    module = Bucketize(nb.Bins([3, 14, 15]))
    binning = weakref.ref(module._read_bins().binning)
    other = Bucketize(LOW)
    other.load_state_dict(module.state_dict())
    torch.vmap(module)(X), other(X)
    del module, other
    gc.collect()
    assert binning() is None
