"""index, lookup and count: settle the arguments, hand them to an engine, and dress the result."""

import functools
import sys
from typing import Any, cast

import numpy as np

from . import _arguments, _dask
from ._binning import Binning
from ._config import Settings, settings
from ._dtypes import as_integer, describe
from ._engines import choose_engine
from ._engines.base import SLOT_RANGE, Call, total_dtype
from ._libraries import (
    NUMPY,
    Array,
    Function,
    as_array,
    device_of,
    library_of,
    mask_of,
    place_of,
    untraced,
)
from ._values import checked_values, values_beside
from ._xp import without_gradient


def _on_device_of_x(operation: Function) -> Function:
    """CuPy computes on the current device, wherever its operands are."""

    @functools.wraps(operation)
    def wrapper(binning: Binning, x: Any, *args: Any, **kwargs: Any) -> Array:
        if (library := library_of(x)) and library.name == "cupy":
            with x.device:
                return operation(binning, x, *args, **kwargs)
        return operation(binning, x, *args, **kwargs)

    return cast(Function, wrapper)


@untraced
@_on_device_of_x
def index(
    binning: Binning,
    x: Any,
    dtype: Any = None,
    nan: Any = None,
    out: Array | None = None,
    chosen: Settings | None = None,
) -> Array:
    call = _call(binning, x, chosen)
    nan = None if nan is None else as_integer(nan, "nan")
    if out is not None:
        _arguments.check_out(call, out)
    dtype = _arguments.checked_index_dtype(call, dtype, nan, out)
    if call.library.name == "dask":
        return _dask.map_chunks(call, index, dtype, dtype=dtype, nan=nan)
    if nan is not None and nan not in SLOT_RANGE:  # So wide a code is looked up.
        shape = (len(binning.edges),) * binning.per_feature + (binning.width,)
        slots = np.arange(binning.width, dtype=describe(dtype).host)
        return lookup(binning, x, np.broadcast_to(slots, shape), nan, out, chosen)
    result = choose_engine(call).index(call, nan, dtype, out)
    return _dressed(call, x, result, out)


@untraced
@_on_device_of_x
def lookup(
    binning: Binning,
    x: Any,
    values: Any,
    fill: Any = None,
    out: Array | None = None,
    chosen: Settings | None = None,
) -> Array:
    call = _call(binning, x, chosen)
    table = checked_values(binning, values)
    if out is not None:
        _arguments.check_out(call, out)
        _arguments.check_apart(call, out, values)
    if call.library.name == "dask":
        table = np.array(values_beside(call._replace(library=NUMPY), table, None, None))
        values_beside(call._replace(library=NUMPY), table, fill, None)
        return _dask.map_chunks(call, lookup, table.dtype, values=table, fill=fill)
    table = values_beside(call, table, fill, out)
    nan = None if fill is None else table.shape[-1] - 1
    return _dressed(call, x, choose_engine(call).lookup(call, nan, table, out), out)


@untraced
@_on_device_of_x
def count(
    binning: Binning,
    x: Any,
    weights: Any = None,
    axis: Any = None,
    chosen: Settings | None = None,
) -> Array:
    call = _call(binning, x, chosen)
    kept, masks = _arguments.kept_axes(call, axis), [call.mask]
    if weights is not None:
        weights, weights_mask = _arguments.checked_weights(call, weights)
        masks.append(weights_mask)
    if call.library.name == "dask":
        return _dask.count(call, count, weights, kept, total_dtype(call, weights))
    # A mask that was never set is one False, broadcast.
    in_use = [mask for mask in masks if mask is not None and (any(mask.strides) or mask.any())]
    return choose_engine(call).count(call, weights, kept, in_use)


def _call(binning: Binning, x: Any, chosen: Settings | None) -> Call:
    array, library = as_array(x)
    chosen = chosen or settings()
    if library is NUMPY:
        mask, array = mask_of(array), np.asarray(array)
        dtype = _arguments.checked_data(binning, array)
        return Call(binning, array, dtype, library, "cpu", "cpu", mask, chosen)
    dtype = _arguments.checked_data(binning, array)
    if library.name == "torch" and (
        array.is_nested or array.layout != sys.modules["torch"].strided
    ):
        raise TypeError("x must be a dense tensor, not a sparse or nested one")
    array = without_gradient(array, library)
    place, device = place_of(array, library), device_of(array, library)
    return Call(binning, array, dtype, library, place, device, None, chosen)


def _dressed(call: Call, x: Any, result: Array, out: Array | None) -> Array:
    """The same kind out as in."""
    if out is not None:
        if call.library.name == "torch" and call.place != "traced" and not out.is_inference():
            # Autograd must learn of a write that went past it.
            sys.modules["torch"].autograd.graph.increment_version(out)
        return out
    if call.mask is not None:
        return np.ma.MaskedArray(result, mask=np.ma.getmask(x).copy())
    return result[()] if result.ndim == 0 and library_of(x) is None else result
