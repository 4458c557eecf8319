"""nubin_xp.torch.Bucketize in eager mode, and what it stores."""

import copy
import io
import pickle

import numpy as np
import pytest

import nubin_xp as nb

from ..support.internals import maps

torch = pytest.importorskip("torch")
from nubin_xp.torch import Bucketize, bucketize  # noqa: E402

# Any cast to 16 or 32 bits would merge the last two edges.
BINS = nb.Bins([-1, 1 + 2**-40, 1 + 2**-39])
X = torch.tensor([-2, 1, 1 + 3 * 2**-41, 2, torch.nan], dtype=torch.float64)
SLOTS = [0, 1, 2, 3, 4]
LOOKED_UP = pytest.approx([0, 1, 2, 3, torch.nan], nan_ok=True)
FEATURES = nb.FeatureBins([[0], [0, 1]])


def test_it_indexes_or_looks_up(torch_backend):
    x = torch_backend.array(X.numpy())
    assert Bucketize(BINS)(x).tolist() == SLOTS
    assert Bucketize(BINS, nan="last")(x).tolist() == [0, 1, 2, 3, 3]
    assert Bucketize(BINS, values=[0.0, 1, 2, 3])(x).tolist() == LOOKED_UP
    assert Bucketize(BINS, values=[5, 6, 7, 8], fill="last")(x).tolist() == [5, 6, 7, 8, 8]
    coded = Bucketize(BINS, dtype=torch.uint8, nan=255)(x)
    assert (coded.dtype, coded.tolist()) == (torch.uint8, [0, 1, 2, 3, 255])
    assert Bucketize(BINS, values=[5, 6, 7, 8], fill=-1)(x).tolist() == [5, 6, 7, 8, -1]


@pytest.fixture
def kernel_calls(monkeypatch):
    """The address of each tensor that reaches the native kernels, and the threads asked for."""
    calls, to_dlpack, threads = [], torch.to_dlpack, maps.threads_for
    monkeypatch.setattr(
        torch, "to_dlpack", lambda t: (t.ndim > 1 and calls.append(t.data_ptr())) or to_dlpack(t)
    )
    monkeypatch.setattr(
        maps, "threads_for", lambda *args: calls.append(threads(*args)) or calls[-1]
    )
    return calls


VIEWS = {
    "plain": lambda x: x,
    "transposed": lambda x: x.transpose(0, 3)[:, 1:],
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "requires grad": lambda x: x.requires_grad_(x.is_floating_point()),
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("dtype", ["bool", "uint8", "uint16", "int64", "bfloat16", "float32"])
@pytest.mark.parametrize("inference", [False, True])
def test_cpu_tensors_reach_the_kernel_uncopied(kernel_calls, view, dtype, inference):
    edges = torch.arange(0.5, 90)
    with torch.inference_mode(inference):
        x = VIEWS[view](torch.randint(100, (8, 3, 80, 80)).to(getattr(torch, dtype)))
        expected = torch.bucketize(x.double().contiguous(), edges)
        for function in Bucketize(nb.Bins(edges)), lambda x: bucketize(x, edges):
            kernel_calls.clear()
            found = function(x)
            assert {x.data_ptr(), found.data_ptr()} <= set(kernel_calls)
            assert torch.equal(found, expected)


def test_the_module_keeps_channels_last():
    x = VIEWS["channels last"](torch.rand(2, 3, 4, 5))
    assert Bucketize(BINS)(x).is_contiguous(memory_format=torch.channels_last)


def test_a_pending_negation_is_honoured():
    assert Bucketize(BINS)(torch.tensor([2j, -2j]).conj().imag).tolist() == [0, 3]


def test_lazy_zero_tensors_are_read_but_not_written():
    zeros = torch._efficientzerotensor(4)
    assert BINS.index(zeros).tolist() == bucketize(zeros, X[:4]).tolist() == [1] * 4
    assert BINS.lookup(X, zeros, fill="last").tolist() == [0] * 5
    assert BINS.count(X[:4], weights=zeros).tolist() == [0] * 4
    with pytest.raises(ValueError, match="read-only"):
        BINS.lookup(X[:4], torch.ones(4), out=zeros)


def test_threads_follow_torch(kernel_calls):
    before = torch.get_num_threads()
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            Bucketize(BINS)(torch.zeros(10**6))
            assert kernel_calls[-1] == threads
    finally:
        torch.set_num_threads(before)


def through_torch_save(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def through_safetensors(state):
    safetensors = pytest.importorskip("safetensors.torch")
    return safetensors.load(safetensors.save(state))


@pytest.mark.parametrize("store", [dict, through_torch_save, through_safetensors])
def test_a_state_dict_brings_its_edges_whatever_their_number(store):
    model = torch.nn.Sequential(Bucketize(nb.Bins([7], closed="right")))
    assert model(X).tolist() == [0, 0, 0, 0, 2]
    model.load_state_dict(store(torch.nn.Sequential(Bucketize(BINS)).state_dict()))
    assert model(X).tolist() == SLOTS
    module = Bucketize(nb.FeatureBins([[5], [5, 6]]), values=torch.zeros(2, 3))
    module.load_state_dict(store(Bucketize(FEATURES, values=[[1.0, 2], [3, 4, 5]]).state_dict()))
    assert module(torch.ones(2)).tolist() == [2, 5]


def test_a_failed_load_changes_nothing():
    module = Bucketize(BINS, values=[5.0, 6, 7, 8], fill="last")
    with pytest.raises(RuntimeError, match="size mismatch for values"):
        module.load_state_dict(Bucketize(nb.Bins([0]), values=[1.0, 2]).state_dict())
    with pytest.raises(RuntimeError, match="values must have 2 entries"):
        module.load_state_dict(Bucketize(nb.Bins([0])).state_dict(), strict=False)
    with pytest.raises(RuntimeError, match=r'Missing key.*"bins"'):
        module.load_state_dict({"values": module.values})
    assert module(X).tolist() == [5, 6, 7, 8, 8]
    with pytest.raises(RuntimeError, match="cannot hold slot 300"):
        Bucketize(BINS, dtype=torch.uint8).load_state_dict(
            Bucketize(nb.Bins(range(300))).state_dict()
        )


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_whole_and_apart(duplicate):
    module = Bucketize(BINS, values=torch.nn.Parameter(torch.arange(4.0)), fill=-1)
    twin = duplicate(module)
    module.values.data.zero_()
    assert twin(X).tolist() == [0, 1, 2, 3, -1]
    assert [name for name, _ in twin.named_parameters()] == ["values"]


@pytest.mark.parametrize("cast", ["half", "bfloat16", "float"])
def test_no_cast_rounds_the_edges(cast):
    module = getattr(Bucketize(BINS, values=[0.0, 1, 2, 3]), cast)().type(torch.float16)
    assert module(X).dtype == torch.float16
    restored = Bucketize(nb.Bins([0, 1, 2]), values=[9.0] * 4)
    restored.load_state_dict(module.state_dict())
    with torch.autocast("cpu"):
        assert module(X).tolist() == LOOKED_UP
        assert restored(X).tolist() == LOOKED_UP


def test_it_moves_between_devices():
    module = Bucketize(BINS, values=[0.0, 1, 2, 3]).to("meta")
    assert module.values.is_meta
    assert module(X.to("meta")).is_meta
    module.load_state_dict(Bucketize(BINS, values=[0.0, 1, 2, 3]).state_dict(), assign=True)
    assert module(X).tolist() == LOOKED_UP
    with torch.device("meta"):
        deferred = Bucketize(BINS)
    assert deferred.to_empty(device="cpu")(X).tolist() == SLOTS


@pytest.mark.parametrize("repeats", [1, 30_000])
def test_values_get_a_gradient_and_x_does_not(torch_backend, repeats):
    values = torch.nn.Parameter(torch_backend.array([1.0, 2, 3, 4]))
    x = torch_backend.array(np.tile([-5, 0, 0, np.nan], repeats)).requires_grad_()
    Bucketize(BINS, values=values, fill=0)(x).sum().backward()
    assert values.grad.tolist() == [repeats, 2 * repeats, 0, 0]
    assert x.grad is None


def test_weights_get_a_gradient(torch_backend):
    weights = torch_backend.array([1.0] * 5).requires_grad_()
    totals = BINS.count(torch_backend.array(X.numpy()), weights=weights)
    (totals * torch_backend.array([5.0, 6, 7, 8])).sum().backward()
    assert weights.grad.tolist() == [5, 6, 7, 8, 0]


def test_a_table_built_in_inference_mode_serves_training(torch_backend):
    module = Bucketize(nb.Bins([0]), values=torch.nn.Parameter(torch_backend.array([1.0, 2])))
    x = torch_backend.array([1.0, np.nan])
    with torch.inference_mode():
        module(x)
    module(x).sum().backward()
    assert module.values.grad.tolist() == [0, 1]


def test_autograd_notices_a_write_to_out():
    weight, out = torch.ones(5, requires_grad=True), torch.ones(5, dtype=torch.int64)
    loss = (weight * out).sum()
    BINS.index(X, out=out)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


class Binned(torch.utils.data.Dataset):
    def __init__(self, module):
        self.module = module

    def __len__(self):
        return 4

    def __getitem__(self, item):
        with nb.config(threads=2):
            return self.module(X[item].repeat(10**6)).unique()


@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_data_loader_workers_after_the_parent_used_threads(start):
    if start not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {start}")
    dataset = Binned(Bucketize(BINS))
    assert dataset[0].tolist() == [0]
    loader = torch.utils.data.DataLoader(
        dataset, num_workers=2, multiprocessing_context=start, timeout=120
    )
    assert [batch.item() for batch in loader] == SLOTS[:4]


@pytest.mark.parametrize(
    ("bins", "options", "error"),
    [
        (nb.Bins(np.array([1], "M8[s]")), {}, TypeError),
        (nb.FeatureBins([np.longdouble([1])]), {}, TypeError),
        ("edges", {}, TypeError),
        (BINS, {"dtype": torch.float32}, TypeError),
        (BINS, {"dtype": torch.uint8, "nan": -1}, ValueError),
        (BINS, {"values": [1, 2]}, ValueError),
        (BINS, {"values": [1, 2, 3, 4], "fill": 0.5}, ValueError),
        (BINS, {"values": [1, 2, 3, 4], "nan": 0}, ValueError),
        (BINS, {"fill": 0}, ValueError),
        (BINS, {"values": [1, 2, 3, 4], "fill": torch.nn.Parameter(torch.ones(()))}, TypeError),
        (BINS, {"values": torch.ones(4, requires_grad=True)}, TypeError),
    ],
)
def test_bad_options_are_refused_at_once(bins, options, error):
    with pytest.raises(error):
        Bucketize(bins, **options)
