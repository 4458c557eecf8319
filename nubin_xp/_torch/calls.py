"""A call of the public API as data, which a graph can hold and run later.

A module, a method of bins and a NumPy drop-in all become such a call. So a graph has no code of
its own for any operation: it runs the ordinary function, on real tensors or on fake ones.
"""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._api import interpolation, searches
from .._api.bins import Bins
from .._api.feature_bins import FeatureBins
from .._api.joint_bins import JointBins
from .._edges.binning import Binning
from .._edges.storage import IndexOptions, ModuleOptions, TableOptions
from .._pairing.alignment import to_storable_name
from .buffers import StoredBins, wrap_binning

# Each drop-in, and the name of its argument that is binned.
DROP_INS: dict[str, tuple[Callable[..., Any], str]] = {
    "digitize": (searches.digitize, "x"),
    "searchsorted": (searches.searchsorted, "v"),
    "interp": (interpolation.interp, "x"),
}


class Call(NamedTuple):
    """A function with its arguments. The bins that it is called on are passed apart."""

    owner: Literal["drop-in", "bins", "joint", "module"]
    name: str
    # By name, beginning with "x" and then any "values". A module passes its own "options".
    arguments: dict[str, Any]
    digests: Sequence[str] = ()  # Of the bins that the graph was traced for.
    layout_key: str | None = None  # That of a module's bins, which may be replaced by others.

    def bind(self, stored: Sequence[StoredBins]) -> tuple[Any, dict[str, Any]]:
        """Return the object whose method is called, and the arguments of that method."""
        arguments = dict(self.arguments)
        if self.owner == "joint":
            return JointBins([axis.bins for axis in stored]), arguments
        if self.owner == "bins":
            return stored[0].bins, arguments
        if self.layout_key not in (None, stored[0].layout_key):
            raise ValueError(
                f"the stored bins have {stored[0].layout_key}, but this graph was made for "
                f"{self.layout_key}; assign them to the module's `bins` instead"
            )
        own = (IndexOptions if self.name == "index" else TableOptions)(*arguments.pop("options"))
        bins, options = bind_module(stored[0], self.name, own)
        return bins, arguments | options

    def run(self, stored: Sequence[StoredBins], *, is_for_shapes: bool = False) -> Any:
        """Make the call. If it `is_for_shapes` alone, it needs no room for missing values."""
        if self.owner == "drop-in":
            (function, x_name), arguments = DROP_INS[self.name], dict(self.arguments)
            return function(**{x_name: arguments.pop("x")}, **arguments)
        bins, arguments = self.bind(stored)
        option = {"index": "nan", "lookup": "fill"}.get(self.name)
        if is_for_shapes and option and arguments.get(option) is None:
            arguments[option] = "last"
        positional = [arguments.pop(name) for name in ("x", "values") if name in arguments]
        return getattr(bins, self.name)(*positional, **arguments)


def resolve_options(stored: StoredBins, name: str, own: ModuleOptions) -> Any:
    """Return the options that are stored with the bins, or the module's own if none fit."""
    if type(stored.options) is type(own):
        return stored.options
    if stored.options is not None:
        return own
    # These were stored before format 4, when a missing value took the last slot by default.
    if isinstance(own, IndexOptions):
        return own._replace(nan="last") if own.nan is None else own
    return own._replace(fill="last") if own.fill is None and name == "lookup" else own


def bind_module(
    stored: StoredBins, name: str, own: ModuleOptions
) -> tuple[Bins | FeatureBins, dict[str, Any]]:
    """Return the bins whose method of this name a module calls, and that method's options."""
    options = resolve_options(stored, name, own)
    if name == "index":  # The codes of a single feature need no offset.
        if options.offsets and stored.binning.per_feature:
            return stored.bins, {"nan": options.nan, "offsets": True}
        return stored.bins, {"nan": options.nan}
    if name == "locate":
        return stored.bins, {}
    fill = 0 if options.fill == "tensor" else options.fill  # The module overwrites this one.
    if name == "lookup":
        return stored.bins, {"fill": fill}
    bins = stored.binning.cached(with_stand_in_edges) if stored.layout.is_edgeless else stored.bins
    return bins, {"left": options.left, "right": options.right, "fill": fill}


def with_stand_in_edges(binning: Binning) -> Bins | FeatureBins:
    """Give an edge to each feature that has none. `Interpolate` overwrites its results."""
    edges = [feature if feature.size else np.zeros(1) for feature in binning.edges]
    return wrap_binning(binning.replace(edges=edges))


def select_columns(x: Any, names: tuple[str | int, ...] | None) -> dict[str | int, Tensor]:
    """Take the features' tensors from a mapping, in the order of their names."""
    if not isinstance(x, Mapping):
        raise TypeError(f"x must be a tensor or a dict of tensors, not {type(x).__name__}")
    if not names:
        raise ValueError("x is a mapping, but the bins have no names to match it by")
    columns = {}
    for name in names:
        if name not in x:  # A name like a tuple is stored as text.
            x = {to_storable_name(key): tensor for key, tensor in x.items()}
            if name not in x:
                raise ValueError(f"x must have a column for each feature, but lacks {name!r}")
        column = columns[name] = x[name]
        if not isinstance(column, Tensor):
            raise TypeError(f"x[{name!r}] must be a tensor, not {type(column).__name__}")
    return columns


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to everything in nested dicts, lists and tuples."""
    if isinstance(value, dict):
        return {key: map_leaves(function, item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        items = [map_leaves(function, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return function(value)


def list_leaves(value: Any) -> list[Any]:
    if not isinstance(value, (dict, list, tuple)):
        return [value]
    items = value.values() if isinstance(value, dict) else value
    return [leaf for item in items for leaf in list_leaves(item)]


def list_tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in list_leaves(value) if isinstance(leaf, Tensor)]


def encode_call(call: Call) -> str:
    """Write a call as JSON, since an operator takes no objects. Tensors are left out."""

    def encode(value: Any) -> Any:
        if isinstance(value, Tensor):
            return {"tensor": None}
        if isinstance(value, torch.dtype):
            return {"dtype": str(value).removeprefix("torch.")}
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, dict):
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": list(map(encode, value))}
        return list(map(encode, value)) if isinstance(value, list) else value

    return json.dumps(list(map(encode, call)))


_TENSOR = object()  # It stands for the next of the tensors.
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "tensor": lambda _: _TENSOR,
    "dtype": lambda name: getattr(torch, name),
    "complex": lambda parts: complex(*parts),
    "dict": dict,
    "tuple": tuple,
}


@functools.lru_cache(maxsize=1024)
def _parse_call(text: str) -> tuple[Call, list[str]]:
    """Return the call, and the names of its arguments that hold tensors."""

    def decode(tagged: dict[str, Any]) -> Any:
        ((tag, content),) = tagged.items()
        return _DECODERS[tag](content)

    call = Call(*json.loads(text, object_hook=decode))
    return call, [name for name, value in call.arguments.items() if _TENSOR in list_leaves(value)]


def decode_call(text: str, tensors: Sequence[Tensor]) -> Call:
    """Read a call, given what `list_tensors` found in its arguments."""
    (call, names), remaining = _parse_call(text), iter(tensors)

    def fill_in(leaf: Any) -> Any:
        return next(remaining) if leaf is _TENSOR else leaf

    filled = {name: map_leaves(fill_in, call.arguments[name]) for name in names}
    return call._replace(arguments=call.arguments | filled)
