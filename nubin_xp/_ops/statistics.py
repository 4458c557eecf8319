"""The reduction behind a `Summary`: its state, how two states merge, and the fields of one."""

import functools
import math
from collections.abc import Collection

from .._arrays import Array, LibraryDType
from .._arrays.placement import Placement
from . import Finder, Job, Primitives, Reduce, State
from .blocks import axes_by_stride, shrink_block
from .count import (
    FlatEntries,
    ScatterAdder,
    add_totals,
    broadcast_one,
    choose_block_shape,
    choose_block_size,
    iter_entries,
    reduce_in_blocks,
)

_BLOCK_TOTALS = 2**14


class Statistics:
    """Counts, sums of weights, and the sum, extremes and moments of values.

    `first` and `second` are the weighted sums of the values' distances from `pivot`, and of their
    squares. The pivot stays near the mean, so that the variance does not cancel. They are kept
    whatever fields are wanted, since `Summary.to_uhi` needs them.
    """

    def __init__(
        self, is_weighted: bool, has_values: bool, which: Collection[str] = ("min", "var")
    ) -> None:
        self.is_weighted, self.has_values = is_weighted, has_values
        self.has_extremes = has_values and ("min" in which or "max" in which)
        # Negative weights can put the mean far from all values, and their sum may overflow. So
        # wherever that could matter, the pivot is kept between the extremes.
        self.needs_bounds = self.has_extremes or is_weighted or "var" in which or "std" in which
        # In the order of a `Record` in _native/ops/reduction_sinks.hpp.
        self.fields = (
            *("count", *("weight", "weight2") * is_weighted),
            *("sum", "first", "second", "pivot") * has_values,
            *("min", "max") * self.has_extremes,
        )
        self.plain_sums = (*("weight", "weight2") * is_weighted, *("sum",) * has_values)

    def dtypes(self, placement: Placement) -> dict[str, LibraryDType]:
        real, whole = placement.widest("float"), placement.widest("int")
        return {name: whole if name == "count" else real for name in self.fields}

    def compute(self, job: Job[Reduce], primitives: Primitives) -> State:
        summarize = functools.partial(self._summarize_block, primitives.finder)
        if (limit := choose_block_size(job, primitives)) is None:
            return summarize(job)
        lengths, kept_axes = (
            choose_block_shape(job, max(limit // 4, _BLOCK_TOTALS)),
            job.op.kept_axes,
        )
        n_rows = max(math.prod(lengths[axis] for axis in kept_axes), 1)
        counted = [axis for axis in axes_by_stride(job) if axis not in kept_axes]
        # Each block also costs a pass over its slots, so it has more entries than those.
        shrink_block(lengths, counted, max(limit // n_rows, 4 * job.width))
        return reduce_in_blocks(job, lengths, summarize)

    def _summarize_block(self, finder: Finder, job: Job[Reduce]) -> State:
        placement, shape = job.placement, job.totals_shape()
        spare, zeros = math.prod(shape), placement.library.zeros
        dtypes = self.dtypes(placement)
        state = {name: zeros((spare + 1,), dtypes[name], placement.device) for name in dtypes}
        for entries in iter_entries(job, finder, None):
            self._fill_state(state, entries, placement)
        return {name: placement.xp.reshape(state[name][:spare], shape) for name in self.fields}

    def _fill_state(self, new: State, entries: FlatEntries, placement: Placement) -> None:
        """Replace a state of zeros, which has a spare position, by that of the entries."""
        xp, library, real = placement.xp, placement.library, placement.widest("float")
        (n_slots,), at = new["count"].shape, entries.positions
        weights, values = (a if a is None else xp.astype(a, real, copy=False) for a in entries[1:])
        if values is not None:
            at = xp.where(xp.isnan(values), _scalar_like(n_slots - 1, at, placement), at)
        if any(a is not None and library.carries_gradient(a) for a in (weights, values)):
            is_left_out = at == n_slots - 1  # Its NaN would reach the gradients.
            weights, values = (
                a if a is None else xp.where(is_left_out, _scalar_like(0, a, placement), a)
                for a in (weights, values)
            )
        adder = ScatterAdder(at, n_slots, placement)

        def add_to(field: str, terms: Array) -> None:
            new[field] = adder.add(new[field], terms)

        add_to("count", broadcast_one(at, new["count"].dtype, placement))
        if weights is not None:
            add_to("weight", weights)
            add_to("weight2", weights * weights)
        if values is not None:
            add_to("sum", values if weights is None else weights * values)
            pivot, otherwise = (
                new["sum"] / self.total_weight(new, placement),
                xp.zeros_like(new["sum"]),
            )
            if self.needs_bounds:
                new["min"] = library.scatter(otherwise + math.inf, at, values, "min")
                new["max"] = library.scatter(otherwise - math.inf, at, values, "max")
                pivot = xp.minimum(xp.maximum(pivot, new["min"]), new["max"])
                otherwise = _finite_or(new["min"], otherwise, placement)
            new["pivot"] = library.detach(_finite_or(pivot, otherwise, placement))
            distances = values - library.take(new["pivot"], at)
            weighted = distances if weights is None else weights * distances
            add_to("first", weighted)
            add_to("second", weighted * distances)

    def merge(self, first: State, second: State, placement: Placement) -> State:
        xp, merged = placement.xp, {name: first[name] + second[name] for name in self.plain_sums}
        merged["count"] = add_totals(first["count"], second["count"], placement)
        if not self.has_values:
            return merged
        is_first_empty = first["count"] == 0
        if self.has_extremes:
            is_second_empty = second["count"] == 0
            for name, extreme in ("min", xp.minimum), ("max", xp.maximum):
                both = xp.where(is_second_empty, first[name], extreme(first[name], second[name]))
                merged[name] = xp.where(is_first_empty, second[name], both)
        # Both move to the mean of the heavier one, which is Chan's formula without its rounding.
        ours, theirs = self.total_weight(first, placement), self.total_weight(second, placement)
        if self.is_weighted:
            takes_second = is_first_empty | (xp.abs(theirs) > xp.abs(ours))
        else:
            takes_second = theirs > ours
        pivot = xp.where(takes_second, second["pivot"], first["pivot"])
        offset = xp.where(takes_second, second["first"] / theirs, first["first"] / ours)
        pivot = placement.library.detach(_finite_or(pivot + offset, pivot, placement))
        moved = _move_pivot(first, ours, pivot), _move_pivot(second, theirs, pivot)
        merged["first"], merged["second"] = moved[0][0] + moved[1][0], moved[0][1] + moved[1][1]
        return merged | {"pivot": pivot}

    def total_weight(self, state: State, placement: Placement) -> Array:
        if self.is_weighted:
            return state["weight"]
        return placement.xp.astype(state["count"], placement.widest("float"))

    def compute_field(self, state: State, field: str, placement: Placement) -> Array:
        """Compute one field of a `Summary`."""
        xp = placement.xp
        if field in ("count", "sum") or (self.is_weighted and field in ("weight", "weight2")):
            return state[field]
        weight = self.total_weight(state, placement)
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
            result = self._compute_variance(state, divisor, placement)
            if field == "std":  # Dask would warn of a negative root, long after this call.
                result = xp.sqrt(xp.where(result < 0, xp.full_like(result, math.nan), result))
        return xp.where(is_undefined, xp.full_like(result, math.nan), result)

    def _compute_variance(self, state: State, weight: Array, placement: Placement) -> Array:
        """Compute the variance, which only weights of both signs may make negative."""
        xp, shift = placement.xp, state["first"] / weight
        variance = state["second"] / weight - shift * shift
        is_rounding = variance < 0
        if self.is_weighted:  # The subtraction above rounds, and so did each move of the pivot.
            eps = float(xp.finfo(state["pivot"].dtype).eps)
            spacing = state["pivot"] * eps
            error = shift * shift * math.sqrt(eps) + spacing * spacing
            is_rounding = is_rounding & (variance >= -error)
        return xp.where(is_rounding, xp.zeros_like(variance), variance)


statistics_for = functools.lru_cache(Statistics)


def _move_pivot(state: State, weight: Array, pivot: Array) -> tuple[Array, Array]:
    """Return the first and second moments of a state about another pivot."""
    shift = pivot - state["pivot"]
    first = state["first"] - weight * shift
    return first, state["second"] - shift * (first + state["first"])


def _scalar_like(number: float, like: Array, placement: Placement) -> Array:
    return placement.xp.full((), number, dtype=like.dtype, device=placement.device)


def _finite_or(array: Array, otherwise: Array, placement: Placement) -> Array:
    return placement.xp.where(placement.xp.isfinite(array), array, otherwise)
