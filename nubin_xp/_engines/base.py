"""The interface of an engine, and all three operations composed from its one duty: `slots`."""

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._binning import Binning
from .._config import Settings
from .._dtypes import DType, describe
from .._libraries import NUMPY, Array, HostArray, Library, Place, index_dtype, place_of, widest
from .._xp import add_at, carries_gradient, lacks_operators, signed_bits, strides_of, take

Chunk: TypeAlias = tuple[slice, ...]
Locate: TypeAlias = Callable[[Array], Array]
SLOT_RANGE = range(-(2**31), 2**31)  # Engines keep slots in 32 bits.
# Small enough for the temporaries to stay in cache, large enough to repay each operation's call.
_NUMPY_CHUNK, _OTHER_CHUNK = 2**14, 2**16


class Call(NamedTuple):
    binning: Binning
    x: Array
    dtype: DType
    library: Library
    place: Place
    device: Any
    mask: HostArray | None
    settings: Settings


class Engine(abc.ABC):
    """Throughout, `nan` is the slot for NaN, or None for the last one of its feature."""

    def refusal(self, call: Call) -> str | None:
        """Why this engine cannot serve the call, if it cannot."""
        return None

    @abc.abstractmethod
    def slots(self, call: Call, nan: int | None) -> Locate:
        """A function from a part of x, at least 1-D, to its slots in the index dtype."""

    def index(self, call: Call, nan: int | None, dtype: Any, out: Array | None) -> Array:
        slots, xp = self.slots(call, nan), call.library.xp
        return _map(call, lambda x: xp.astype(slots(x), dtype, copy=False), dtype, out)

    def lookup(self, call: Call, nan: int | None, values: Array, out: Array | None) -> Array:
        """`values` is in the result's dtype, with a row for each feature if there are any."""
        slots, library = self.slots(call, nan), call.library
        flat = library.xp.reshape(values, (-1,))
        starts = _arange(call, values.shape[0]) * values.shape[1] if values.ndim == 2 else None

        def look_up(x: Array) -> Array:
            return take(flat, slots(x) if starts is None else slots(x) + starts, library)

        return _map(call, look_up, values.dtype, out, values)

    def count(
        self, call: Call, weights: Array | None, kept: tuple[int, ...], masks: list[HostArray]
    ) -> Array:
        """`weights` and `masks` have x's shape; `kept` are the axes not counted over."""
        library, xp, width = call.library, call.library.xp, call.binning.width
        slots, dtype = self.slots(call, -1), total_dtype(call, weights)
        sum_dtype = xp.int64 if lacks_operators(dtype, library) else dtype
        shape = totals_shape(call, kept)
        totals = xp.zeros(math.prod(shape), dtype=sum_dtype, device=call.device)
        x = _at_least_1d(call, call.x)
        with np.errstate(all="ignore"):
            for chunk in _chunks(call, x, weights):
                found = slots(_part(x, chunk))
                counted = found >= 0
                for mask in masks:
                    counted &= ~_part(np.atleast_1d(mask), chunk)
                if weights is None:
                    added = xp.astype(counted, sum_dtype)
                else:
                    added = xp.astype(_part(_at_least_1d(call, weights), chunk), sum_dtype)
                    added = xp.where(counted, added, xp.zeros_like(added))
                found = xp.maximum(found, xp.zeros((), dtype=found.dtype, device=call.device))
                row_length = width
                for axis in reversed(kept):
                    rows = _arange(call, x.shape[axis], chunk[axis] if chunk else None)
                    along_axis = (-1,) + (1,) * (x.ndim - 1 - axis)
                    found = found + xp.reshape(rows, along_axis) * row_length
                    row_length *= x.shape[axis]
                totals = add_at(totals, xp.reshape(found, (-1,)), xp.reshape(added, (-1,)), library)
        return xp.reshape(totals if sum_dtype == dtype else totals.view(dtype), shape)


class Compiled(Engine):
    """An engine with kernels of its own. What they cannot do is composed from their `index`."""

    def slots(self, call: Call, nan: int | None) -> Locate:
        dtype = index_dtype(call.library, call.device)
        return lambda x: self.index(call._replace(x=x), nan, dtype, None)


def total_dtype(call: Call, weights: Array | None) -> Any:
    kind = "int"
    if weights is not None:
        own = describe(weights.dtype)
        if own.kind == "f":
            kind = "float"
        elif own.kind == "u" and own.itemsize == describe(_index_dtype(call)).itemsize:
            kind = "uint"
    return widest(kind, call.library, call.device)


def totals_shape(call: Call, kept: tuple[int, ...]) -> tuple[int, ...]:
    return (*(call.x.shape[axis] for axis in kept), call.binning.width)


def is_plain(call: Call, operand: Array | None) -> bool:
    """Whether values or weights may be read outside their library's own operations."""
    if operand is None or call.library is NUMPY:
        return True
    return place_of(operand, call.library) != "traced" and not carries_gradient(
        operand, call.library
    )


def _index_dtype(call: Call) -> Any:
    return widest("int", call.library, call.device)


def _arange(call: Call, length: int, part: slice | None = None) -> Array:
    start, stop = (0, length) if part is None else part.indices(length)[:2]
    dtype = index_dtype(call.library, call.device)
    return call.library.xp.arange(start, stop, dtype=dtype, device=call.device)


def _at_least_1d(call: Call, array: Array) -> Array:
    return call.library.xp.reshape(array, (1,)) if array.ndim == 0 else array


def _part(array: Array, chunk: Chunk) -> Array:
    return array[chunk] if chunk else array


def _map(
    call: Call, function: Locate, dtype: Any, out: Array | None, values: Array | None = None
) -> Array:
    x, library = _at_least_1d(call, call.x), call.library
    with np.errstate(all="ignore"):
        for chunk in _chunks(call, x, values, skip_empty=False):
            result = function(_part(x, chunk))
            if not chunk:
                result = library.xp.reshape(result, ()) if call.x.ndim == 0 else result
                if out is None:
                    return result
            elif out is None:
                out = library.xp.empty_like(x, dtype=dtype)
            target = out
            if lacks_operators(dtype, library):
                target, result = signed_bits(out, library), signed_bits(result, library)
            target[chunk or ...] = result
    return out


def _chunks(
    call: Call, x: Array, operand: Array | None, *, skip_empty: bool = True
) -> Iterator[Chunk]:
    """Slices that follow x's memory order and keep features together; () is all of x."""
    limit = _NUMPY_CHUNK if call.library is NUMPY else _OTHER_CHUNK
    in_memory = call.place == "cpu" and call.library.name != "jax" and is_plain(call, operand)
    if not in_memory or math.prod(x.shape) <= limit:
        if not (skip_empty and call.place != "traced" and 0 in x.shape):
            yield ()
        return
    strides = strides_of(x, call.library) or range(x.ndim, 0, -1)
    lengths = list(x.shape)
    room = limit // lengths[-1] if call.binning.per_feature else limit
    for axis in sorted(range(x.ndim - call.binning.per_feature), key=lambda i: abs(strides[i])):
        lengths[axis] = max(min(lengths[axis], room), 1)
        room //= lengths[axis]
    starts = [range(0, whole, part) for whole, part in zip(x.shape, lengths, strict=True)]
    for corner in itertools.product(*starts):
        spans = zip(corner, lengths, x.shape, strict=True)
        yield tuple(slice(start, min(start + part, whole)) for start, part, whole in spans)
