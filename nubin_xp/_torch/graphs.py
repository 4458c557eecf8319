"""How a call enters a graph of torch.compile or of an export.

Dynamo sees only the functions before `_record_call`, which read the facts that it must guard on.
That one it takes as a whole, and the tracers after it record what it does with fake tensors:

- On the CPU, a compiled graph gets one opaque operator, which runs our kernels.
- Elsewhere, and in an export, the call is inlined. The portable engine runs on the fake tensors,
  and leaves standard operators, with its tables as constants.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.compiler import assume_constant_result, is_compiling
from torch.func import debug_unwrap
from torch.jit import is_tracing  # type: ignore[attr-defined]

from .. import _dispatch
from .._api.feature_bins import FeatureBins
from .._api.joint_bins import JointBins
from .._arrays import torch_library
from .._arrays.dtypes import describe, parse_dtype
from .._arrays.torch_library import TORCH, assert_in_graph, is_readable, is_transforming, pin_dtype
from .._config import config
from .._edges.binning import Binning
from .._edges.storage import TableOptions
from .buffers import GraphInput, StoredBins, from_digest, from_tensor, make_stored_bins, to_tensor
from .calls import DROP_INS, Call, list_leaves, list_tensors, map_leaves, select_columns
from .operators import call_operator, fits_operator

_POSITIONAL = {
    "digitize": ("x", "bins", "right"),
    "searchsorted": ("a", "v", "side", "sorter"),
    "interp": ("x", "xp", "fp", "left", "right", "period"),
}
# The other arguments are options, which are read on the host.
_ARRAYS = "values", "weights", "out", "add_to", "bins", "a", "sorter", "xp", "fp"
_CONSTANTS = bool, int, float, complex, str, range, type(None)
_STALE = (
    "this graph holds the edges that the module had when it was compiled or exported, but the "
    "buffer `bins` now has others; assign them to the module, and compile or export it again"
)

# Dynamo then calls this method as it traces, and does not step through what it builds.
assume_constant_result(Binning.cached)


@assume_constant_result  # type: ignore[untyped-decorator]
def is_recording() -> bool:
    """Tell whether the graph must run without this package. Before 2.12, Dynamo would say yes."""
    return torch_library.is_recording()


@assume_constant_result  # type: ignore[untyped-decorator]
def prefers_inlining(device_type: str) -> bool:
    """Tell whether the graph being traced should get standard operators, and not our kernels."""
    return is_recording() or _dispatch.prefers_inlining(device_type != "cpu" or is_transforming())


@assume_constant_result  # type: ignore[untyped-decorator]
def _is_own_buffer(buffer: Tensor, own: GraphInput) -> bool:
    """Tell whether a buffer counts as the module's own, which may arrive as a fake or a wrapper."""
    return is_recording() or is_transforming() or buffer is own.tensor


def pin_dtypes(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Make an exported program refuse tensors of other dtypes than it was traced for."""
    if is_recording():
        for tensor in list_tensors((args, kwargs)):
            pin_dtype(tensor)


def trace_function(
    name: str, is_method: bool, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Put a method of bins or a NumPy drop-in into Dynamo's graph, or return None if it can't."""
    if name == "__getitem__":
        return _get_feature(*args, **kwargs)
    owner: Any = args[0] if is_method else None
    names, args = (("x", "values"), args[1:]) if is_method else (_POSITIONAL[name], args)
    if len(args) > len(names) or any(key in kwargs for key in names[: len(args)]):
        return None
    given = dict(zip(names[: len(args)], args, strict=True)) | kwargs
    x = given.pop("x" if is_method else DROP_INS[name][1], None)
    has_features, is_joint = isinstance(owner, FeatureBins), isinstance(owner, JointBins)
    columns = _list_parts(x, dict if has_features else tuple if is_joint else ())
    if not columns or not all(isinstance(column, Tensor) for column in columns):
        return None
    dtype = given.pop("dtype", None)
    for key, value in given.items():
        parts = _list_parts(value, (dict, list, tuple) if has_features and key == "values" else ())
        if not all(_can_trace(key, part) for part in parts):
            return None
    x = select_columns(x, owner._binning.names) if isinstance(x, dict) else x
    arguments = {"x": x} | given
    device = columns[0].device
    arguments = {key: _to_tensors(key, value, device) for key, value in arguments.items()}
    dtypes = [tensor.dtype for tensor in list_tensors(arguments)]
    if not is_method and len(dtypes) > 1 and torch.uint64 in dtypes:
        return None  # Among edges that it cannot read, torch has no way to search for those.
    if dtype is not None:  # It goes by name, since a graph can hold no dtype of NumPy's.
        arguments["dtype"] = _get_dtype_name(dtype)
    inputs = [_get_graph_input(binning) for binning in (owner._binnings if is_method else ())]
    kind = "joint" if is_joint else "bins" if is_method else "drop-in"
    inlines = prefers_inlining(device.type)
    stored = [] if inlines else [each.tensor for each in inputs]
    # Reading the digests guards the graph on them, so that other edges get a graph of their own.
    return _record_call(
        kind, name, arguments, [each.digest for each in inputs], None, stored, inlines
    )


@assume_constant_result  # type: ignore[untyped-decorator]
def _get_dtype_name(dtype: Any) -> str:
    return describe(parse_dtype(dtype)).name


def _list_parts(value: Any, containers: Any) -> list[Any]:
    """Return the items of a container of these types, each of which is read as an array."""
    if not isinstance(value, containers):
        return [value]
    return list(value.values() if isinstance(value, dict) else value)


def _can_trace(name: str, value: Any) -> bool:
    """Tell whether an argument can be an input of the graph, or else a constant in it."""
    if isinstance(value, Tensor) or type(value) is np.ndarray:
        return name in _ARRAYS
    return all(isinstance(leaf, _CONSTANTS) for leaf in list_leaves(value))


def _to_tensors(name: str, value: Any, device: torch.device) -> Any:
    """Turn NumPy arrays into the tensors that they are to Dynamo: inputs of the graph."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return list(leaf) if isinstance(leaf, range) else leaf
        tensor = torch.as_tensor(leaf).to(device)
        return tensor.double() if name == "fp" and tensor.is_floating_point() else tensor

    return map_leaves(convert, value)


def _get_graph_input(binning: Binning) -> GraphInput:
    binning.cached(_attach_graph_input)
    return binning.graph_input  # type: ignore[attr-defined]


def _attach_graph_input(binning: Binning) -> None:
    stored = make_stored_bins(binning, TableOptions())
    # Dynamo can guard on an attribute, but not on what the cache returns.
    vars(binning)["graph_input"] = GraphInput(to_tensor(stored, torch.device("cpu")))


def _get_feature(bins: Any, feature: Any) -> Any:
    """Return ``bins[feature]`` for a plain name or position that exists, and otherwise None."""
    bins._binning.cached(_attach_features)
    return bins._binning.bins_by_feature.get(feature) if type(feature) in (str, int) else None


def _attach_features(binning: Binning) -> None:
    bins, n_features = FeatureBins._from_binning(binning), len(binning.edges)
    keys = *range(-n_features, n_features), *(binning.names or ())
    vars(binning)["bins_by_feature"] = {key: bins[key] for key in keys}


def read_for_sizes(buffer: Tensor, own: GraphInput) -> StoredBins:
    """Return a module's bins, even as a graph is traced. Only their sizes and options may be used.

    The edges would go stale in a graph, since no guard sees a write to the buffer.
    """
    if is_compiling() and _is_own_buffer(buffer, own):
        own.refresh()
        return own.stored
    return from_tensor(buffer)


def find_readable_bins(buffer: Tensor, own: GraphInput) -> StoredBins | None:
    """Return the bins in a module's buffer, unless a graph is being traced or they are batched."""
    if is_compiling():
        return None
    if not is_readable(buffer):
        buffer = debug_unwrap(buffer)  # `torch.func.grad` wraps every tensor that it is given.
        if buffer.ndim != 1 or not is_readable(buffer):
            return None
    return own.read(buffer)


def trace_module(name: str, arguments: dict[str, Any], buffer: Tensor, own: GraphInput) -> Any:
    """Put a module's call into a graph. `buffer` is `own.tensor`, unless a tool has swapped it."""
    device, layout_key = list_leaves(arguments["x"])[0].device, own.layout_key
    inlines = prefers_inlining(device.type) and _is_own_buffer(buffer, own)
    if inlines:
        own.refresh()
    # The operator reads the buffer, so its graph serves any edges of the same number and dtype.
    digest = own.digest if inlines else own.blank_digest
    return _record_call("module", name, arguments, [digest], layout_key, [buffer], inlines)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _record_call(
    owner: Any,
    name: str,
    arguments: dict[str, Any],
    digests: list[str],
    layout_key: str | None,
    buffers: list[Tensor],
    inlines: bool,
) -> Any:
    call = Call(owner, name, map_leaves(_specialize, arguments), list(digests), layout_key)
    is_batched = any(debug_unwrap(buffer).ndim > 1 for buffer in buffers)
    if (is_batched or not inlines) and fits_operator(call):
        return call_operator(call, list(buffers))
    stored = [from_digest(digest) for digest in digests]
    with config(engine="auto"):  # It alone takes fake tensors as x, and as edges too.
        result = call.run(stored)
    if owner != "module" or torch.onnx.is_in_onnx_export():  # An ONNX model loads no state.
        return result
    return _attach_buffer_assertion(result, buffers[0], stored[0])


def _specialize(leaf: Any) -> Any:
    """Fix a number that Dynamo has made symbolic. That guards the graph on its value."""
    if isinstance(leaf, torch.SymInt):
        return int(leaf)
    return float(leaf) if isinstance(leaf, torch.SymFloat) else leaf


def _attach_buffer_assertion(result: Any, buffer: Tensor, stored: StoredBins) -> Any:
    """Make an inlined graph fail, and not answer, once its buffer holds other bins.

    No guard sees a write to the buffer, and an exported program may load any `state_dict`.
    """
    expected = TORCH.from_host(np.frombuffer(stored.data, np.uint8), buffer.device)
    if not is_tracing() and buffer.shape != expected.shape:
        raise ValueError(_STALE)
    is_same = (expected - buffer <= 1).all()  # A moving average of equal buffers takes 1 from some.
    if not is_tracing():
        assert_in_graph(is_same, _STALE)
        return result
    # A trace drops assertions, so an index goes out of range instead.
    last = result[-1] if isinstance(result, tuple) else result
    position = (~is_same).long().reshape(1).to(last.device)
    last = last * last.new_ones(1).index_select(0, position).reshape(())
    return (*result[:-1], last) if isinstance(result, tuple) else last
