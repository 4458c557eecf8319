"""The few primitives that the array API standard lacks, each with a standard-only fallback."""

import math
import sys
from typing import Any

import numpy as np

from ._dtypes import describe
from ._libraries import NUMPY, Array, Library, device_of, is_plain_tensor, place_of


def has_bit_view(library: Library) -> bool:
    """Libraries without one keep the uniform grid."""
    if library.name == "torch":
        return not sys.modules["torch"].jit.is_tracing()  # TorchScript has no such operator.
    return library.name in ("numpy", "cupy", "jax")


def signed_bits(array: Array, library: Library) -> Array:
    """The same bits, as signed integers."""
    return array.view(getattr(library.xp, f"int{8 * describe(array.dtype).itemsize}"))


def lacks_operators(dtype: Any, library: Library) -> bool:
    """torch can do little with its wider unsigned integers but cast and view them."""
    return library.name == "torch" and describe(dtype).name in ("uint16", "uint32", "uint64")


def clamp(x: Array, lo: Array, hi: Array, library: Library) -> Array:
    """NaN becomes `lo`, except in NumPy, whose `take` below forgives what NaN is cast to."""
    if library is NUMPY:
        return x.clip(lo, hi)
    xp = library.xp
    if library.name == "torch":
        return x.nan_to_num(-math.inf).clamp(lo, hi)
    return xp.minimum(xp.where(x > lo, x, lo), hi)


def take(table: Array, indices: Array, library: Library) -> Array:
    """``table[indices]``, for a 1-D table and indices of any shape that are known to be valid."""
    if library is NUMPY:
        return table.take(indices, mode="clip")
    if library.name == "torch":
        if lacks_operators(table.dtype, library):
            return take(signed_bits(table, library), indices, library).view(table.dtype)
        return table.index_select(0, indices.reshape(-1)).reshape(indices.shape)
    xp = library.xp
    return xp.reshape(xp.take(table, xp.reshape(indices, (-1,))), indices.shape)


def add_at(totals: Array, indices: Array, weights: Array, library: Library) -> Array:
    """Add each weight to its total, for 1-D arrays. May or may not work in place."""
    if library is NUMPY:
        np.add.at(totals, indices, weights)
    elif library.name == "cupy":
        # CuPy adds uint64 atomically but not int64, and the bits come out the same.
        bits = np.uint64 if totals.dtype.kind == "i" else totals.dtype
        sys.modules["cupy"].add.at(totals.view(bits), indices, weights.view(bits))
    elif library.name == "torch":
        if place_of(weights, library) == "traced":
            return totals.index_add(0, indices, weights)
        totals.index_add_(0, indices, weights)
    elif library.name == "jax":
        return totals.at[indices].add(weights)
    else:
        # A piece's indices and positions must fit together in one integer.
        piece = int(library.xp.iinfo(indices.dtype).max) // totals.shape[0]
        for start in range(0, indices.shape[0], piece):
            part = slice(start, min(start + piece, indices.shape[0]))
            totals = totals + _sum_by_index(indices[part], weights[part], totals.shape[0], library)
    return totals


def _sum_by_index(indices: Array, weights: Array, n_totals: int, library: Library) -> Array:
    """Sort, then sum within runs by doubling, so that no total's rounding touches another.

    `argsort` and `searchsorted` would be shorter, but fail on devices with no 64-bit integers.
    """
    xp, n, device = library.xp, indices.shape[0], device_of(indices, library)
    keys = xp.sort(indices * n + xp.arange(n, dtype=indices.dtype, device=device))
    indices, sums = keys // n, xp.take(weights, keys % n)
    wanted = xp.arange(n_totals, dtype=indices.dtype, device=device)
    last = xp.zeros_like(wanted)  # Becomes the end of each wanted run, if there is one.
    for level in reversed(range((n - 1).bit_length())):
        further = xp.minimum(last + (1 << level), xp.full_like(last, n - 1))
        last = xp.where(xp.take(indices, further) <= wanted, further, last)
    for reach in (1 << level for level in range((n - 1).bit_length())):
        same_run = indices[reach:] == indices[:-reach]
        earlier = xp.where(same_run, sums[:-reach], xp.zeros_like(sums[reach:]))
        sums = xp.concat([sums[:reach], sums[reach:] + earlier])
    found = xp.take(sums, last)
    return xp.where(xp.take(indices, last) == wanted, found, xp.zeros_like(found))


def strides_of(array: Array, library: Library) -> tuple[int, ...] | None:
    return array.stride() if library.name == "torch" else getattr(array, "strides", None)


def without_gradient(array: Array, library: Library) -> Array:
    """The plain values of a tensor: off the graph, with no negation pending."""
    if library.name != "torch":
        return array
    if array.requires_grad:
        array = array.detach()
    return array.resolve_neg() if array.is_neg() else array


def carries_gradient(array: Array, library: Library) -> bool:
    if library.name != "torch":
        return False
    torch = sys.modules["torch"]
    if array.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(array).tangent is not None


def can_write_memory(dtype: Any, out: Array | None, library: Library) -> bool:
    """Whether a compiled kernel may fill a result of this dtype by copying bits."""
    described = describe(dtype)
    if described.swapped or described.itemsize > 8:
        return False
    if library.name != "torch":
        return True
    # Conjugate and negated tensors hold other bits than their values.
    return described.kind != "c" and (out is None or (is_plain_tensor(out) and not out.is_neg()))
