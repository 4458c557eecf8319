"""Edges that serve one call of a drop-in: whether to build a table, search, or use the namesake.

What the kinds of edges and values allow is settled once for each pairing of them. Their sizes
decide the rest, for each call. No choice changes a result.
"""

import functools
import math
from typing import Any

import numpy as np

from .._arrays.dtypes import EXACT_IN_FLOAT64, ORDERED_KINDS, DType, promotes_exactly
from .._arrays.library import Side
from .._arrays.placement import HOST, ArraySpec, Function
from .._arrays.typing import Array, HostArray, HostDType
from .._config import settings
from .._engines import native
from .._engines.cuda import driver
from .._inputs.column import Column, UnreadableError
from .._prepare.binning import Binning, form_for, form_of
from .._prepare.edges import MAX_EDGES, Closed, host_edges, is_sorted
from .._prepare.rounding import round_down
from .._prepare.times import are_comparable, tick_ratio

# A table repays when the steps of all searches reach a fixed cost, plus so much for each edge.
NATIVE_COSTS = 600, 10
PORTABLE_COSTS = 600_000, 20
# Estimated, never measured: reading the edges makes a device wait, and its search is quick.
DEVICE_COSTS = 2**29, 20_000


class Pairing:
    def __init__(self, edges: ArraySpec, specs: tuple[ArraySpec, ...], engine: str) -> None:
        self.is_auto, placement = engine == "auto", specs[0].placement
        for spec in edges, *specs:
            if spec.dtype.kind not in ORDERED_KINDS:
                raise UnreadableError(f"a drop-in cannot order values of {spec.dtype.name}")
        for spec in specs:
            if not are_comparable(edges.dtype.host, spec.dtype.host):
                raise TypeError(
                    f"x of {spec.dtype.host} cannot be compared with edges of {edges.dtype.host}"
                )
        self.is_traced = not edges.placement.is_readable  # Such edges can only be searched.
        if self.is_traced and engine not in ("auto", "search"):
            raise RuntimeError(f"engine {engine!r} cannot serve this call: the edges are traced")

        is_native = (
            engine in ("auto", "native")
            and all(map(native.reads, specs))
            and not native.why_missing()
        )
        fields = {k.dtype: native.edge_fields(edges.dtype, k.dtype) for k in specs}
        # For each dtype of the values, if the kernels can use the edges where they lie.
        self.borrowers: dict[DType, native.BorrowedEdges] = {}
        if is_native and native.reads(edges) and None not in fields.values():
            for dtype, own in fields.items():
                borrower = native.BorrowedEdges(edges.dtype, own or (), dtype, self.repays_table)
                self.borrowers[dtype] = borrower
        self.borrows = bool(self.borrowers)
        self.is_read_natively = (
            native.reads(edges) and not edges.dtype.swapped and not native.why_missing()
        )
        self.form = form_of(frozenset([edges.dtype]), False, True)
        self.costs: tuple[float, int] = NATIVE_COSTS if self.borrows else PORTABLE_COSTS
        if placement.place in ("cuda", "device"):
            has_kernel = placement.place == "cuda" and not driver.why_missing()
            self.costs = DEVICE_COSTS if has_kernel else (math.inf, 0)
        elif placement.place in ("traced", "lazy") or not self.is_auto:
            self.costs = 0, 0
        self.has_kernels = is_native
        self.can_search = (
            self.is_auto
            and len(specs) == 1
            and edges.placement is placement
            and placement.place != "traced"
        )
        self.is_exact = self.can_search and _searches_exactly(edges, specs[0])

    def repays_table(self, n_values: int, n_edges: int) -> bool:
        fixed, each = self.costs
        if not self.is_auto or not fixed:
            return True
        # The portable engine needs a longer search to beat.
        is_worth = (self.has_kernels or n_edges >= 16) and n_edges <= MAX_EDGES
        return is_worth and n_values * (n_edges.bit_length() + 3) >= fixed + each * n_edges

    def binning(self, edges: Column, n_values: int, closed: Closed, last_closed: Closed) -> Binning:
        """The edges must be sorted, unless it `borrows`."""
        if self.borrows:
            values: Any = edges.values
            n_values = n_values or 1 if self.repays_table(n_values, len(values)) else 0
            binning = Binning((values,), self.form, len(values) + 1, closed, last_closed, n_values)
            buffer = edges.spec.placement.library.buffer(values)  # type: ignore[misc]
            sides = closed == "left", last_closed == "left"
            for dtype, borrower in self.borrowers.items():
                binning.cache[dtype] = borrower.locator(buffer, n_values, *sides)
            return binning
        array = host_edges(edges, "edges").copy()  # A lazy result must not see later changes.
        wants_table = self.repays_table(n_values, array.size)
        form = form_for([array], False, wants_table)
        n_values = n_values or 1 if wants_table else 0
        return Binning((array,), form, array.size + 1, closed, last_closed, n_values)

    def order(self, edges: Column, argument: str) -> int:
        """1 if they never fall, else -1 if they never rise, and otherwise or with any NaN, 0."""
        if self.is_read_natively:
            buffer = edges.spec.placement.library.buffer(edges.values)  # type: ignore[misc]
            return native.kernels().order_of(buffer, edges.spec.dtype.stored_code)
        array = host_edges(edges, argument)
        return 1 if is_sorted(array) else -1 if is_sorted(array[::-1]) else 0

    def is_exact_for(self, edges: Column, x: Column) -> bool:
        """Whether the library's own search is exact for these sorted edges, and these values."""
        if self.is_exact or not (self.can_search and x.spec.placement is HOST):
            return self.is_exact
        own, values = np.asarray(edges.values), np.asarray(x.values)
        if own.size == 0 or values.size == 0 or own.dtype.kind in "mM":
            return False
        # Integers round only beyond 2**53, and stay beyond it.
        if abs(own.item(0)) < EXACT_IN_FLOAT64 > abs(own.item(-1)):
            return True
        return (
            own.dtype.kind == "f" and max(-int(values.min()), int(values.max())) <= EXACT_IN_FLOAT64
        )


_choices: list[Any] = []


def chosen_once(function: Function) -> Function:
    _choices.append(functools.lru_cache(maxsize=1024)(function))
    return _choices[-1]


def forget_choices() -> None:
    """They follow the switch points, which tests move."""
    for cached in _choices:
        cached.cache_clear()


pairing_for = chosen_once(Pairing)


def shortcut_for(edges: Any, x: Any) -> native.BorrowedEdges | None:
    """The way straight to a kernel, if both are bare NumPy arrays and the values are few."""
    if type(edges) is not np.ndarray or type(x) is not np.ndarray:
        return None
    if x.size >= native.SMALL or edges.ndim != 1 or edges.size > MAX_EDGES:
        return None
    return _borrower_for(edges.dtype, x.dtype, settings().engine)


@chosen_once
def _borrower_for(edges: HostDType, x: HostDType, engine: str) -> native.BorrowedEdges | None:
    spec = HOST.spec(x)
    return pairing_for(HOST.spec(edges), (spec,), engine).borrowers.get(spec.dtype)


def _searches_exactly(edges: ArraySpec, x: ArraySpec) -> bool:
    if edges.dtype.kind in "mM":
        units = edges.dtype.host, x.dtype.host
        return units[0] == units[1] or tick_ratio(*units) == (1, 1)
    return bool(
        x.placement.library.searches_exactly(edges.dtype, x.dtype)
        and promotes_exactly(edges.dtype, x.dtype)
    )


def by_library(edges: Column, x: Column, side: Side) -> Array:
    placement = x.spec.placement
    with placement.context():
        return placement.library.search(edges.values, x.values, side, placement.index_dtype)


def by_rounded_values(edges: HostArray, x: HostArray, side: Side, sorter: Any) -> HostArray:
    """NumPy's search, with each value rounded into the edges' dtype. No edge is converted."""
    dtype = edges.dtype.newbyteorder("=")
    flat = x.astype(x.dtype.newbyteorder("="), copy=False).ravel()
    own = np.dtype(np.uint8) if dtype.kind == "b" else dtype
    limits, exists = round_down(flat, own, np.full(flat.size, side == "left"))
    if dtype.kind in "mM":
        exists = exists & (limits != np.iinfo(np.int64).min)  # That would be NaT, which sorts last.
    ranks = np.where(exists, edges.searchsorted(limits.view(own), "right", sorter), 0)
    if (is_missing := flat != flat).any():
        last: Any = edges.size
        if dtype.kind in "fmM":
            missing = np.array("nan" if dtype.kind == "f" else "NaT", dtype)
            last = edges.searchsorted(missing, side, sorter)
        ranks[is_missing] = last
    return ranks.reshape(x.shape)
