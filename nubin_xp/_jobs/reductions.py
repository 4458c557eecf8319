"""Each reduction's start, add, merge and finish. Threads, chunks, Dask and `+` all merge here.

A state is a few arrays with one entry for each slot. Zeros are the state of no entries.
_native/reductions.hpp is a compiled `add`.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays.dtypes import DType, describe
from .._arrays.placement import Placement
from .._arrays.typing import Array, LibraryDType

State: TypeAlias = dict[str, Array]
_MOMENTS = "pivot", "first", "second"


class Entries(NamedTuple):
    """1-D arrays. An entry that is not `present` may hold anything but a bad position."""

    positions: Array
    present: Array
    weights: Array | None
    values: Array | None


class Count:
    """The number of entries in each slot, or the sum of their weights."""

    def __init__(self, family: str) -> None:
        self.family = family  # "int", "uint" or "float".

    def dtypes(self, placement: Placement) -> dict[str, LibraryDType]:
        return {"total": placement.widest(self.family)}

    def start(self, shape: tuple[int, ...], placement: Placement) -> State:
        return _zeros(self.dtypes(placement), shape, placement)

    def add(self, state: State, entries: Entries, placement: Placement) -> State:
        xp, totals = placement.xp, _operable(state["total"], placement)
        if entries.weights is None:
            added = xp.astype(entries.present, totals.dtype)
        else:
            added = _where_present(entries, xp.astype(entries.weights, totals.dtype), 0, placement)
        totals = placement.library.scatter(totals, entries.positions, added, "add")
        return {"total": _viewed_as(totals, state["total"].dtype)}

    def merge(self, first: State, second: State, placement: Placement) -> State:
        dtype = first["total"].dtype
        totals = _operable(first["total"], placement) + _operable(second["total"], placement)
        is_viewed = placement.library.lacks_operators(dtype)
        return {"total": _viewed_as(totals, dtype) if is_viewed else totals}


def count_for(weights: DType | None, placement: Placement) -> Count:
    """Weights add in the widest dtype of their kind, which is signed unless they fill it."""
    if weights is not None and weights.kind == "f":
        return Count("float")
    widest = describe(placement.widest("int")).itemsize
    fills_it = weights is not None and weights.kind == "u" and weights.itemsize == widest
    return Count("uint" if fills_it else "int")


class Statistics:
    """Counts, sums of weights, and the sum, extremes and moments of values.

    `first` and `second` are the weighted sums of the values' distances from `pivot`, and of their
    squares. The pivot stays near the mean, so that the variance does not cancel.
    """

    def __init__(self, is_weighted: bool, has_values: bool) -> None:
        self.is_weighted, self.has_values = is_weighted, has_values
        # In the order of a `Record` in _native/reductions.hpp.
        self.fields = (
            *("count", *("weight", "weight2") * is_weighted),
            *("sum", "first", "second", "pivot", "min", "max") * has_values,
        )

    def dtypes(self, placement: Placement) -> dict[str, LibraryDType]:
        return dict.fromkeys(self.fields, placement.widest("float")) | {
            "count": placement.widest("int")
        }

    def start(self, shape: tuple[int, ...], placement: Placement) -> State:
        return _zeros(self.dtypes(placement), shape, placement)

    def add(self, state: State, entries: Entries, placement: Placement) -> State:
        xp, library, real = placement.xp, placement.library, placement.widest("float")
        new, at = self.start(state["count"].shape, placement), entries.positions

        def add_to(field: str, terms: Array) -> None:
            terms = _where_present(entries, terms, 0, placement)
            new[field] = library.scatter(new[field], at, terms, "add")

        if entries.values is not None:
            values = xp.astype(entries.values, real)
            entries = entries._replace(present=entries.present & ~xp.isnan(values))
            values = _where_present(entries, values, 0, placement)  # NaN would reach the gradients.
        add_to("count", xp.astype(entries.present, new["count"].dtype))
        weights = None
        if entries.weights is not None:
            weights = _where_present(entries, xp.astype(entries.weights, real), 0, placement)
            add_to("weight", weights)
            add_to("weight2", weights * weights)
        if entries.values is not None:
            add_to("sum", values if weights is None else weights * values)
            for field, neutral in ("min", math.inf), ("max", -math.inf):
                terms = _where_present(entries, values, neutral, placement)
                new[field] = library.scatter(new[field] + neutral, at, terms, field)  # type: ignore[arg-type]
            mean = xp.minimum(
                xp.maximum(new["sum"] / self.weight(new, placement), new["min"]), new["max"]
            )
            new["pivot"] = library.detach(
                _finite_or(mean, _finite_or(new["min"], 0, placement), placement)
            )
            distances = values - library.take(new["pivot"], at)
            weighted = distances if weights is None else weights * distances
            add_to("first", weighted)
            add_to("second", weighted * distances)
        return self.merge(state, new, placement)

    def merge(self, first: State, second: State, placement: Placement) -> State:
        xp, summed = (
            placement.xp,
            [field for field in self.fields if field not in (*_MOMENTS, "min", "max")],
        )
        merged = {field: first[field] + second[field] for field in summed}
        if not self.has_values:
            return merged
        is_first_empty, is_second_empty = first["count"] == 0, second["count"] == 0
        for field, extreme in ("min", xp.minimum), ("max", xp.maximum):
            both = xp.where(is_second_empty, first[field], extreme(first[field], second[field]))
            merged[field] = xp.where(is_first_empty, second[field], both)
        # Both move to the mean of the heavier one, which is Chan's formula without its rounding.
        weights = [self.weight(state, placement) for state in (first, second)]
        means = [
            _finite_or(state["pivot"] + state["first"] / weight, state["pivot"], placement)
            for state, weight in zip((first, second), weights, strict=True)
        ]
        takes_second = is_first_empty | (xp.abs(weights[1]) > xp.abs(weights[0]))
        pivot = placement.library.detach(xp.where(takes_second, means[1], means[0]))
        sums = []
        for state, weight in zip((first, second), weights, strict=True):
            shift = xp.where(state["count"] == 0, xp.zeros_like(pivot), pivot - state["pivot"])
            square = state["second"] + shift * (weight * shift - state["first"] * 2)
            sums.append((state["first"] - weight * shift, square))
        moments = pivot, sums[0][0] + sums[1][0], sums[0][1] + sums[1][1]
        return merged | dict(zip(_MOMENTS, moments, strict=True))

    def weight(self, state: State, placement: Placement) -> Array:
        if self.is_weighted:
            return state["weight"]
        return placement.xp.astype(state["count"], placement.widest("float"))

    def finish(self, state: State, field: str, placement: Placement) -> Array:
        """One field of a `Summary`."""
        xp = placement.xp
        if field in ("count", "sum") or (self.is_weighted and field in ("weight", "weight2")):
            return state[field]
        weight = self.weight(state, placement)
        if field in ("weight", "weight2"):
            return weight
        is_undefined = state["count"] == 0 if field in ("min", "max") else weight == 0
        divisor = xp.where(is_undefined, xp.ones_like(weight), weight)
        if field in ("min", "max"):
            result = state[field]
        elif field == "mean":
            # The plain sum is exact for small whole numbers, but loses digits to an offset.
            pivot, plain = state["pivot"], state["sum"] / divisor
            has_offset = pivot * pivot * xp.abs(divisor) > xp.abs(state["second"]) * 1024
            result = xp.where(
                has_offset, _finite_or(pivot + state["first"] / divisor, plain, placement), plain
            )
        else:
            shift = state["first"] / divisor
            result = state["second"] / divisor - shift * shift
            if field != "signed_var":  # Negative weights can make it so, and UHI's sums need that.
                result = xp.where(result < 0, xp.zeros_like(result), result)
            result = xp.sqrt(result) if field == "std" else result
        return xp.where(is_undefined, xp.full_like(result, math.nan), result)


Reduction: TypeAlias = Count | Statistics


def merge_all(reduction: Reduction, states: Iterable[State], placement: Placement) -> State:
    with np.errstate(all="ignore"):
        return functools.reduce(
            lambda first, second: reduction.merge(first, second, placement), states
        )


def _zeros(dtypes: dict[str, LibraryDType], shape: tuple[int, ...], placement: Placement) -> State:
    return {
        name: placement.library.zeros(shape, dtype, placement.device)
        for name, dtype in dtypes.items()
    }


def _where_present(entries: Entries, terms: Array, otherwise: float, placement: Placement) -> Array:
    other = placement.xp.full((), otherwise, dtype=terms.dtype, device=placement.device)
    return placement.xp.where(entries.present, terms, other)


def _finite_or(array: Array, otherwise: Array | float, placement: Placement) -> Array:
    other = placement.xp.full_like(array, otherwise) if isinstance(otherwise, int) else otherwise
    return placement.xp.where(placement.xp.isfinite(array), array, other)


def _operable(totals: Array, placement: Placement) -> Array:
    """Unsigned totals add to the same bits as signed ones."""
    return (
        placement.library.signed_bits(totals)
        if placement.library.lacks_operators(totals.dtype)
        else totals
    )


def _viewed_as(totals: Array, dtype: LibraryDType) -> Array:
    return totals if totals.dtype == dtype else totals.view(dtype)  # type: ignore[attr-defined]
