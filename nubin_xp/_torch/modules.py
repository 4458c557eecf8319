"""The modules `Bucketize` and `Interpolate`, and how they hold and store their bins."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from .._api.bins import Bins
from .._api.feature_bins import FeatureBins
from .._arrays import HostArray
from .._arrays.dtypes import describe, parse_dtype
from .._arrays.placement import placement_of, to_host
from .._arrays.torch_library import is_readable
from .._arrays.tracing import intercept_tracing
from .._edges.binning import Binning
from .._edges.storage import IndexOptions, ModuleOptions, TableOptions
from .._ops.index import check_holds_codes, count_missing_codes, validate_nan
from .._ops.interp import check_enough_edges
from .._pairing.value_tables import is_ragged, read_numeric, read_values, validate_fill
from .buffers import (
    FeatureLayout,
    GraphInput,
    StoredBins,
    from_checkpoint,
    from_tensor,
    make_stored_bins,
    parse_bins,
    repair_buffer,
    to_tensor,
)
from .calls import bind_module, list_leaves, resolve_options, select_columns, with_stand_in_edges
from .graphs import find_readable_bins, read_for_sizes, trace_module

_CPU = torch.device("cpu")
_NO_FILL = "the bins were stored with a tensor `fill`, but there is none"
_PLAIN = bool, int, float, complex, range  # What lists hold that have no dtype of their own.


class BinsModule(nn.Module):
    """The bins are the uint8 buffer ``bins``, which torch's tools follow and no cast rounds.

    Options that are numbers or words are stored in that buffer too. A `fill` with more than one
    number, or one that is trained, is the tensor ``fill``.
    """

    bins: Tensor
    values: Tensor | None
    fill: Tensor | None
    _options: ModuleOptions  # Those in the buffer. They stay if bins are loaded that bring none.
    _graph_input: GraphInput

    @property
    def _method(self) -> Literal["index", "lookup", "interp"]:
        """The method of the bins that `forward` calls."""
        raise NotImplementedError

    @property
    @intercept_tracing
    def edges(self) -> HostArray | tuple[HostArray, ...]:
        """The edges of the bins now in the buffer, as `Bins` or `FeatureBins` gives them."""
        return self._read_bins().bins.edges

    def _register_tables(self, binning: Binning, values: Any, fill: Any, method: str) -> Any:
        """Register `values` and `fill`, and return the number or word to store as the `fill`."""
        table = _read_values_tensor(binning, values, method)
        self.register_buffer("bins", None)
        self._register_tensor("values", values, table)
        if isinstance(fill, nn.Parameter):
            self._register_tensor("fill", fill, fill)
        elif isinstance(fill, list | tuple | range | Mapping) or getattr(fill, "ndim", 0) > 0:
            self._register_tensor("fill", fill, _read_entries(fill, table))
        else:
            self._register_tensor("fill", fill, None)
            is_last = method == "lookup" and isinstance(fill, str) and fill == "last"
            return fill if is_last else _read_number(fill, table, "fill")
        return "tensor"

    def _register_tensor(self, name: str, given: Any, tensor: Tensor | None) -> None:
        if isinstance(given, nn.Parameter):
            self.register_parameter(name, given)
        else:
            self.register_buffer(name, None if tensor is None else tensor.detach().clone())

    def _check_bins(self, binning: Binning, options: Any, fill: Tensor | None) -> None:
        """Raise unless the bins suit these options, this `fill` and the module's `values`."""
        for edges in binning.edges:
            if edges.dtype.kind in "mM" or edges.itemsize > 8:
                raise TypeError(f"torch has no dtype for edges of {edges.dtype}")
        if self.values is None:
            return
        read_values(binning, self.values, int(self._method == "lookup"))
        if options.fill == "tensor" and fill is None:
            raise ValueError(_NO_FILL)
        for name, number in options._asdict().items():
            if number not in (None, "tensor") and (number, self._method) != ("last", "lookup"):
                validate_fill(number, describe(self.values.dtype), name)
        if fill is not None and not torch.can_cast(fill.dtype, self.values.dtype):
            raise TypeError(f"values of {self.values.dtype} cannot hold a fill of {fill.dtype}")
        entry = tuple(self.values.shape[1 + binning.per_feature :])
        by_feature = [(len(binning.edges), *entry)] * binning.per_feature
        if fill is not None and tuple(fill.shape) not in [(), entry, *by_feature]:
            shapes = " or ".join(map(str, [entry] * bool(entry) + by_feature))
            wanted = f"be a number or have shape {shapes}" if shapes else "be a number"
            raise ValueError(f"fill must {wanted}, but has shape {tuple(fill.shape)}")

    def _check_new_bins(self, binning: Binning) -> None:
        """Raise for bins that are refused when they are given, though stored ones still load."""

    def _set_bins(self, binning: Binning, options: ModuleOptions, device: torch.device) -> None:
        """Store bins and options in a new buffer. Nothing changes unless they suit the module."""
        self._check_bins(binning, options, self.fill)
        self._set_buffer(to_tensor(make_stored_bins(binning, options), device), options)

    def _set_buffer(self, buffer: Tensor, options: ModuleOptions) -> None:
        self._buffers["bins"] = buffer
        self._options, self._graph_input = options, GraphInput(buffer)

    def _read_bins(self) -> StoredBins:
        return from_tensor(self._buffers["bins"])

    def _resolve_options(self, stored: StoredBins) -> Any:
        return resolve_options(stored, self._method, self._options)

    def _call(self, name: str, x: Any, *values: Tensor, **options: Any) -> Any:
        """Call a method of the bins, eagerly or into the graph that is being traced."""
        buffer: Any = self._buffers["bins"]
        stored = find_readable_bins(buffer, self._graph_input)
        layout = (self._graph_input if stored is None else stored).layout
        x = x if isinstance(x, Tensor) else select_columns(x, layout.names)
        if stored is None:
            arguments = {"x": x, "values": values[0]} if values else {"x": x}
            arguments = arguments | options | {"options": tuple(self._options)}
            result = trace_module(name, arguments, buffer, self._graph_input)
        else:
            bins, stored_options = bind_module(stored, name, self._options)
            result = getattr(bins, name)(x, *values, **options, **stored_options)
        if values and (self.fill is not None or layout.late_fill is not None):
            return self._overwrite_missing(result, x, layout, name)
        return result

    def _overwrite_missing(self, y: Tensor, x: Any, layout: FeatureLayout, name: str) -> Tensor:
        """Write a `fill` that no kernel takes, in torch's operators, which pass its gradient."""
        if self.fill is None and layout.late_fill == "tensor":
            raise ValueError(_NO_FILL)
        if self.fill is None and name == "lookup":  # Even a feature with no edges has a slot.
            return y
        if isinstance(x, Tensor):
            is_missing, axis = _find_missing(x), layout.axis
        else:
            is_missing, axis = torch.stack([_find_missing(part) for part in x.values()], -1), -1
        # A feature's own number broadcasts along the axes of x that follow the features.
        along_features = (-1,) + (1,) * (is_missing.ndim - 1 - axis % max(is_missing.ndim, 1))
        entry = y.shape[is_missing.ndim :]
        if name == "interp" and layout.is_edgeless:
            is_edgeless = torch.tensor(layout.is_edgeless, device=y.device)
            is_missing = is_missing | is_edgeless.reshape(along_features)
        is_missing = is_missing[(...,) + (None,) * len(entry)]
        # A number becomes a tensor too, since ONNX would round it to float32.
        fill = y.new_tensor(layout.late_fill) if self.fill is None else self.fill.to(y)
        if fill.ndim > len(entry):
            fill = fill.reshape((fill.shape[0], *along_features[1:], *entry))
        return torch.where(is_missing, fill, y)

    def extra_repr(self) -> str:
        binning = read_for_sizes(self.bins, self._graph_input).binning
        features = f"features={len(binning.edges)}, " if binning.per_feature else ""
        if self._method == "interp":
            return f"{features}edges={binning.width - 1}"
        outer = ", include_outer=True" if binning.include_outer else ""
        return f"{features}slots={binning.width}, closed={binning.closed!r}{outer}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bins" and isinstance(value, Bins | FeatureBins):
            self._check_new_bins(value._binning)
            options = self._resolve_options(self._read_bins())
            self._set_bins(value._binning, options, self.bins.device)
        elif name == "bins" and not isinstance(value, Tensor):
            raise TypeError(f"bins must be a Bins or FeatureBins, not {type(value).__name__}")
        elif name == "bins" and not is_compiling() and is_readable(value):
            options = self._resolve_options(stored := from_tensor(value))
            self._check_bins(stored.binning, options, self.fill)
            self._set_buffer(value, options)
        else:
            super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the bins with the module, but cast none, and let `to_empty` empty none."""
        buffer, stored = self.bins, self._read_bins()
        self._buffers["bins"] = None
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers["bins"] = buffer
        if (applied := fn(buffer)) is not buffer:
            self._set_buffer(to_tensor(stored, applied.device), self._resolve_options(stored))
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if is_readable(self.bins):
            repair_buffer(self.bins)
        destination[prefix + "bins"] = None  # It comes first, whether `values` is trained or not.
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Take over the stored bins, options and fixed `fill`. A failed load changes nothing."""
        # These may be of any size, so they are replaced here, and hidden from torch's own copying.
        is_fill_fixed = self.values is not None and "fill" in self._buffers
        replaced = {name: self._buffers[name] for name in ["bins"] + ["fill"] * is_fill_fixed}
        entries = {name: state_dict.get(prefix + name) for name in ("bins", "values", "fill")}
        try:
            stored, fill = self._read_checkpoint(entries, is_fill_fixed)
        except (TypeError, ValueError) as error:
            error_msgs.append(f"cannot load {prefix}bins: {error}")
            return
        missing_keys += [prefix + "bins"] * (stored is None)
        rest = {k: v for k, v in state_dict.items() if k.removeprefix(prefix) not in replaced}
        n_errors = len(error_msgs)
        self._buffers.update(dict.fromkeys(replaced))
        try:
            super()._load_from_state_dict(
                rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
            )
        finally:
            self._buffers.update(replaced)
        if len(error_msgs) > n_errors:
            return
        if is_fill_fixed and fill is not self.fill:
            self.fill = None if fill is None else fill.detach().to(self.values, copy=True)
        if stored is self._read_bins():  # A new buffer would make a compiled graph start anew.
            self._graph_input.refresh()
        elif stored is not None:
            self._set_bins(stored.binning, self._resolve_options(stored), self.bins.device)

    def _read_checkpoint(
        self, entries: dict[str, Any], is_fill_fixed: bool
    ) -> tuple[StoredBins | None, Tensor | None]:
        """Check a checkpoint's entries, and return its bins and the `fill` to go with them."""
        for name in ["values"] + ["fill"] * (not is_fill_fixed):
            own, entry = getattr(self, name), entries[name]
            if own is not None and getattr(entry, "shape", own.shape) != own.shape:
                shapes = f"{tuple(entry.shape)} in the checkpoint, and {tuple(own.shape)} here"
                raise ValueError(f"size mismatch for {name}, which has the shape {shapes}")
        current, fill = self._read_bins(), self.fill
        stored = None if entries["bins"] is None else from_checkpoint(entries["bins"], current)
        # Before format 4 no `fill` was stored, so its absence says nothing.
        has_fill = stored is not None and isinstance(stored.options, TableOptions)
        if is_fill_fixed and (has_fill or entries["fill"] is not None):
            fill = entries["fill"]
            if not isinstance(fill, Tensor | None):
                raise TypeError(f"fill must be a tensor, not {type(fill).__name__}")
        checked = stored or current
        self._check_bins(checked.binning, self._resolve_options(checked), fill)
        return stored, fill

    def __getstate__(self) -> dict[str, Any]:
        stored = self._read_bins()
        data = make_stored_bins(stored.binning, self._resolve_options(stored)).data
        state = super().__getstate__().items()
        return {k: v for k, v in state if k not in ("_options", "_graph_input")} | {"_stored": data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stored = parse_bins(state.pop("_stored"))
        # Before format 4, these options were attributes. Format 1 has no buffer for the bins.
        nan, offsets = state.pop("_nan", None), state.pop("_offsets", False)
        left, right, fill = state.pop("_ends", (None, None, state.pop("_fill", None)))
        super().__setstate__(state)
        buffer = self._buffers.get("bins")
        self._buffers = {"bins": None} | self._buffers
        if "fill" not in self._buffers and "fill" not in self._parameters:
            self._buffers["fill"] = None
        if self.values is None:
            self._options = IndexOptions(nan, offsets)
        elif isinstance(fill, list):
            self.fill, self._options = self.values.new_tensor(fill), TableOptions(fill="tensor")
        else:
            self._options = TableOptions(left, right, fill)
        device = _CPU if buffer is None else buffer.device
        self._set_bins(stored.binning, self._resolve_options(stored), device)


class Bucketize(BinsModule):
    """Bins its input: `bins.index`, or `bins.lookup` if there are `values`.

    The bins are the uint8 buffer ``bins``, so torch's tools follow them and no cast rounds them.

    Parameters
    ----------
    bins : Bins, FeatureBins or their edges
        If they have names, the input may be a dict of tensors.
    values : array_like, optional
        As for `lookup`. A `nn.Parameter` is trained, and anything else becomes a buffer.
    dtype, nan, offsets : optional
        As for `index`, and so only without `values`.
    fill : scalar, array_like or "last", optional
        As for `lookup`, and so only with `values`. It may also be an entry for each feature, and
        a `nn.Parameter` is trained.

    Examples
    --------
    >>> Bucketize(nb.Bins([0, 10]))(torch.tensor([5.0, 99, float("nan")]))
    tensor([1, 2, 3])
    """

    def __init__(
        self,
        bins: Any,
        *,
        values: Any = None,
        dtype: torch.dtype | None = None,
        nan: int | Literal["own", "last"] | None = None,
        fill: Any = None,
        offsets: bool = False,
    ) -> None:
        super().__init__()
        binning = _to_binning(bins)
        if values is None and fill is not None:
            raise ValueError("fill needs values; without them, nan gives NaN its code")
        if values is not None and (dtype is not None or nan is not None or offsets):
            raise ValueError(
                "dtype, nan and offsets apply to indices, so they cannot be used with values"
            )
        index_dtype = describe(torch.int64 if dtype is None else parse_dtype(dtype))
        check_holds_codes(index_dtype, 0, None, "dtype")
        self._dtype: torch.dtype = getattr(torch, index_dtype.name)
        if values is None:
            for name in "bins", "values", "fill":
                self.register_buffer(name, None)
            self._set_bins(binning, IndexOptions(validate_nan(nan), bool(offsets)), _CPU)
        else:
            fill = self._register_tables(binning, values, fill, "lookup")
            self._set_bins(binning, TableOptions(fill=fill), _CPU)

    @property
    def _method(self) -> Literal["index", "lookup"]:
        return "index" if self.values is None else "lookup"

    @property
    def num_embeddings(self) -> int:
        """The rows that an embedding of the codes needs, with those that `nan` asks for."""
        stored = read_for_sizes(self.bins, self._graph_input)
        options = self._resolve_options(stored) if self.values is None else IndexOptions()
        return _count_codes(stored.binning, *options)

    def _check_bins(self, binning: Binning, options: Any, fill: Tensor | None) -> None:
        super()._check_bins(binning, options, fill)
        if isinstance(options, IndexOptions):
            nan, offsets = options
            counted = None if isinstance(nan, int) and not offsets else nan
            last_code = _count_codes(binning, counted, offsets) - 1
            check_holds_codes(describe(self._dtype), last_code, nan, "dtype")

    def forward(self, x: Tensor | Mapping[Any, Tensor]) -> Tensor:
        if (values := self.values) is None:
            return self._call("index", x, dtype=self._dtype)
        return self._call("lookup", x, values)


class Interpolate(BinsModule):
    """The piecewise-linear function ``bins.interp(x, values)``, with gradients to both.

    The bins are the uint8 buffer ``bins``, so torch's tools follow them and no cast rounds them.

    Parameters
    ----------
    bins : Bins, FeatureBins or their edges
        Each feature needs two edges, or else none and a `fill`. Fit them with ``outer=True``.
        If they have names, the input may be a dict of tensors.
    values : array_like
        As for `interp`. A `nn.Parameter` is trained, and anything else becomes a buffer. With
        FeatureBins and the shape (features, edges, d), this is a piecewise-linear embedding.
    left, right : scalar, optional
        As for `interp`.
    fill : scalar or array_like, optional
        The result for missing values, and for a feature with no edges: a number, an entry, or an
        entry for each feature. A `nn.Parameter` is trained.

    Examples
    --------
    >>> Interpolate([0, 10], torch.tensor([[0.0, 1], [2, 5]]))(torch.tensor([5.0, 99]))
    tensor([[1., 3.],
            [2., 5.]])
    """

    values: Tensor

    def __init__(
        self, bins: Any, values: Any, *, left: Any = None, right: Any = None, fill: Any = None
    ) -> None:
        super().__init__()
        binning = _to_binning(bins)
        if values is None:
            raise TypeError("values must have an entry for each edge, and not be None")
        self._check_new_bins(binning)
        if fill is None or not binning.per_feature:
            check_enough_edges(binning, 1)
        fill = self._register_tables(binning, values, fill, "interp")
        left, right = (
            _read_number(end, self.values, name) for name, end in [("left", left), ("right", right)]
        )
        self._set_bins(binning, TableOptions(left, right, fill), _CPU)

    @property
    def _method(self) -> Literal["interp"]:
        return "interp"

    def _check_new_bins(self, binning: Binning) -> None:
        if 1 in (sizes := binning.n_edges().tolist()):
            feature = binning.names[sizes.index(1)] if binning.names else sizes.index(1)
            which = f"feature {feature!r} has" if binning.per_feature else "there is"
            raise ValueError(
                f"Interpolate needs at least two edges, but {which} one, so the result would be "
                "a constant; fit the bins with outer=True, and drop any constant feature"
            )

    def _check_bins(self, binning: Binning, options: Any, fill: Tensor | None) -> None:
        if options.fill is not None and binning.per_feature and 0 in binning.n_edges():
            binning = binning.cached(with_stand_in_edges)._binning
        check_enough_edges(binning, 1)
        super()._check_bins(binning, options, fill)

    def forward(self, x: Tensor | Mapping[Any, Tensor]) -> Tensor:
        return self._call("interp", x, self.values)

    def locate(self, x: Tensor | Mapping[Any, Tensor]) -> tuple[Tensor, Tensor]:
        """Return ``bins.locate(x)``: each value's segment, and its place there from 0 to 1."""
        return self._call("locate", x)


def _to_binning(bins: Any) -> Binning:
    """Take plain edges as those of a Bins, or of FeatureBins if there are some for each feature."""
    if isinstance(bins, Bins | FeatureBins):
        return bins._binning
    is_nested = isinstance(bins, Sequence) and any(
        isinstance(item, Sequence) or getattr(item, "ndim", 0) > 0 for item in bins[:1]
    )
    has_features = is_nested or isinstance(bins, Mapping) or getattr(bins, "ndim", 1) > 1
    if isinstance(bins, str) or not (has_features or np.iterable(bins)):
        raise TypeError(f"bins must be a Bins, FeatureBins or edges, not {type(bins).__name__}")
    return (FeatureBins if has_features else Bins)(bins)._binning


def _find_missing(x: Tensor) -> Tensor:
    """Flag each NaN. ONNX has no `isnan` for integers."""
    return x.isnan() if x.is_floating_point() else torch.zeros_like(x, dtype=torch.bool)


def _count_codes(binning: Binning, nan: Any, offsets: bool) -> int:
    """Count in Python's integers, which stay constants under Dynamo, as NumPy's would not."""
    if offsets:
        return sum(binning.n_slots) + len(binning.n_slots) * count_missing_codes(nan)
    return max(binning.width + (nan == "own"), nan + 1 if isinstance(nan, int) else 0)


def _refuse_lost_gradient(given: Any, argument: str) -> None:
    """Raise for tensors that need a gradient, which a copy in a buffer would not pass on."""
    if isinstance(given, nn.Parameter) and argument in ("values", "fill"):
        return
    is_container = isinstance(given, Mapping | nn.ParameterDict)
    parts = list(given.values() if is_container else given if is_ragged(given) else [given])
    if any(getattr(leaf, "requires_grad", False) for leaf in list_leaves(parts)):
        cure = "pass one nn.Parameter, with a padded row for each feature if there are several"
        cure = f"{cure}, or detach it" if argument in ("values", "fill") else "detach it"
        raise TypeError(f"{argument} needs a gradient, but would not be trained; {cure}")


def _read_number(number: Any, table: Tensor, argument: str) -> Any:
    """Check that the table's dtype holds an option, and return it as a Python number."""
    if number is None:
        return None
    _refuse_lost_gradient(number, argument)
    return validate_fill(number, describe(table.dtype), argument).item()


def _read_entries(fill: Any, table: Tensor) -> Tensor:
    """Convert a `fill` of several numbers to the table's dtype, which must hold each of them."""
    if hasattr(fill, "keys"):
        raise TypeError(
            f"fill must be an array or a list, with no labels, not {type(fill).__name__}"
        )
    _refuse_lost_gradient(fill, "fill")
    given = to_host(read_numeric(fill, "fill").values)
    numbers = [_read_number(number, table, "fill") for number in given.ravel().tolist()]
    return torch.tensor(numbers, dtype=table.dtype, device=table.device).reshape(given.shape)


def _read_values_tensor(binning: Binning, values: Any, method: str) -> Tensor:
    """Return `values` as one tensor, in which each feature's row is padded with its last entry."""
    _refuse_lost_gradient(values, "values")
    flat, starts, given = read_values(binning, values, int(method == "lookup"))
    table: Any = given.values
    if not isinstance(table, Tensor):
        table = placement_of(torch.empty(0)).move(table, "values")
    if method == "interp" and (
        table.is_complex() or (isinstance(values, nn.Parameter) and not table.is_floating_point())
    ):
        raise TypeError(f"values must be real floats, not {table.dtype}")
    is_inexact = method == "interp" or table.is_floating_point() or table.is_complex()
    if is_inexact and all(type(leaf) in _PLAIN for leaf in list_leaves(values)):
        table = _to_default_dtype(table)
    elif method == "interp" and not table.is_floating_point():
        table = table.double()  # As the result of `interp` would be.
    if starts is None or given is not flat:
        return table
    lengths = np.diff(np.append(starts, table.shape[0]))[:, None]
    rows = starts[:, None] + np.minimum(np.arange(lengths.max(initial=0)), lengths - 1)
    placement = placement_of(table)
    return placement.library.take(table, placement.put(rows.clip(0)))  # type: ignore[return-value]


def _to_default_dtype(table: Tensor) -> Tensor:
    dtype = torch.get_default_dtype()
    converted = table.to(dtype.to_complex() if table.is_complex() else dtype)
    if not table.is_meta and not torch.equal(converted.isinf(), table.isinf()):
        raise ValueError(f"values are too large for torch's default dtype, {dtype}; pass a tensor")
    return converted
