"""The compiled module, which _native/bindings/module.cpp defines.

An array is a NumPy array, or the DLPack capsule of a tensor. A type is a `DType.stored_code`.
"""

from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeAlias

from ._arrays import HostArray

Column: TypeAlias = tuple[Locator, object, HostArray | None]  # With its values and their mask.
Operand: TypeAlias = tuple[object, int, HostArray | None]  # Values, their type and their mask.
TableCall: TypeAlias = tuple[object, ...]  # As `TableCall` in _native/bindings/vector_tables.cpp.
Rows: TypeAlias = tuple[object, int]  # An array, and its type.

class Locator:
    """The tables of all features, for values of one type. With no `n_values`, it only searches."""

    def __init__(
        self,
        # Each is edges and their type; then perhaps a multiplier and a divisor between time units;
        # then perhaps the number of further edges that all values pass, and that of all edges.
        features: tuple[tuple[Any, ...], ...],
        x_type: int,
        per_feature: bool,
        closed_left: bool,
        include_outer: bool,
        cells: int,
        n_values: int,
        /,
    ) -> None: ...
    def can_interpolate(self) -> bool:
        """Return whether its edges can be subtracted from its values without rounding either."""

    def plan(self) -> tuple[int, int, int, int, int]:
        """Count the terms (0 if uniform), cells, edges in the fullest, tree levels and bytes."""

class FastPath:
    """Takes arguments as users pass them. Each method gives its result, or None to decline."""

    def __init__(
        self,
        plain_type_of: Callable[[Any], object],
        settings: Callable[[], object],
        fixed_cost: int,
        edge_cost: int,
        always_checked: int,
        /,
    ) -> None: ...
    def index(
        self, binning: object, x: Any, dtype: Any, nan: Any, out: Any, starts: HostArray | None, /
    ) -> Any: ...
    def lookup(self, binning: object, x: Any, values: Any, fill: Any, out: Any, /) -> Any: ...
    def interp(
        self, binning: object, x: Any, values: Any, left: Any, right: Any, fill: Any, out: Any, /
    ) -> Any: ...
    def count(self, binning: object, x: Any, weights: Any, /) -> Any: ...
    def search(
        self, edges: Any, x: Any, closed_left: bool, order: int, as_int32: bool, /
    ) -> Any: ...
    def histogram(self, edges: Any, x: Any, weights: Any, /) -> Any:
        """Return the totals of all slots, with the last bin closed."""

    def interp_once(self, edges: Any, x: Any, values: Any, left: Any, right: Any, /) -> Any: ...

class Kernels(Protocol):
    """The module itself, which is found and loaded at run time."""

    INTERFACE: int
    MAX_COORDINATES: int
    FastPath: type[FastPath]
    Locator: type[Locator]
    __file__: str

    def index(
        self,
        columns: tuple[Column, ...],
        is_frame: bool,
        out: object,
        missing: int | Literal["own", "last"] | None,  # None is "last".
        starts: HostArray | None,
        n_threads: int,
        /,
    ) -> bool:
        """Write each value's code, and return whether any value was NaN, NaT or masked."""

    def lookup(
        self,
        columns: tuple[Column, ...],
        is_frame: bool,
        out: object,
        values: object,
        starts: HostArray | None,
        fill: object,  # An array of one result, or else "last" or None.
        n_threads: int,
        /,
    ) -> bool:
        """Write each value's entry, and return whether any value was NaN, NaT or masked."""

    def interpolate(
        self,
        columns: tuple[Column, ...],
        out: object,
        values: Operand | None,  # With none, it writes the fractions of `locate`.
        starts: HostArray | None,
        left: float | None,
        right: float | None,
        fill: float,
        n_threads: int,
        /,
    ) -> None: ...
    def locate(
        self, columns: tuple[Column, ...], segments: object, fractions: object, n_threads: int, /
    ) -> None:
        """Write both results of `locate` in one pass."""

    def count(
        self,
        columns: tuple[Column, ...],
        weights: Operand | None,
        kept_axes: int,  # A bit for each.
        parts: object,  # Totals for each part, which are added to.
        n_threads: int,
        counts_missing: bool = False,  # Missing x goes to slot k + 1, and totals are one wider.
        /,
    ) -> None: ...
    def summarize(
        self,
        columns: tuple[Column, ...],
        weights: Operand | None,
        values: Operand | None,
        kept_axes: int,
        sets: HostArray,  # Zeroed records for each copy of each part.
        n_copies: int,
        n_threads: int,
        with_extremes: bool = True,  # min and max.
        counts_missing: bool = False,
        /,
    ) -> None: ...
    # In the next four, a position that is out of range leaves its entry out.
    def add_broadcast(
        self, positions: HostArray, weights: object, type: int, totals: HostArray, n_threads: int, /
    ) -> None: ...
    def summarize_broadcast(
        self,
        positions: HostArray,
        weights: object,
        weight_type: int,
        values: object,
        value_type: int,
        is_bounded: bool,
        records: HostArray,
        n_threads: int,
        /,
    ) -> None: ...
    def group_values(
        self,
        positions: HostArray,
        values: HostArray,
        ends: HostArray,
        limits: HostArray,
        grouped: HostArray,
        /,
    ) -> None: ...
    def select_ranks(
        self,
        grouped: HostArray,
        starts: HostArray,
        ends: HostArray,
        ranks: HostArray,
        n_threads: int,
        /,
    ) -> None: ...
    def take_entries(
        self,
        table: object,
        starts: object,
        slots: object,
        fill: object,
        out: object,
        n_threads: int,
        /,
    ) -> None: ...
    def interpolate_vectors(self, call: TableCall, out: object, n_threads: int, /) -> None: ...
    def differentiate_table(
        self, call: TableCall, gradients: object, of_table: object, of_x: object, n_threads: int, /
    ) -> None: ...
    def search_rows(
        self, edges: Rows, x: Rows, closed_left: bool, out: object, n_threads: int, /
    ) -> bool:
        """Returns whether any row of edges ended in NaN."""

    def interpolate_rows(
        self,
        edges: Rows,
        x: Rows,
        values: Rows,
        left: float | None,
        right: float | None,
        out: object,
        n_threads: int,
        /,
    ) -> bool:
        """Returns False if some row is in no order, or needs more than doubles."""

    def gather_by_value(self, table: object, x: object, out: object, n_threads: int, /) -> None:
        """Write the entry of each 8- or 16-bit pattern. A second axis of `table` has features."""

    def tally_values(self, x: object, tallies: object, kept_axes: int, n_threads: int, /) -> None:
        """Count each 8- or 16-bit pattern, into a row of int64 for each place on the kept axes."""

    def order_of(self, edges: object, type: int, /) -> int:
        """Return 1 if they never fall, else -1 if they never rise; else, or with a NaN, 0."""

    def advise_huge_pages(self, address: int, size: int, /) -> None: ...
    def current_isa(self) -> str: ...
    def known_isas(self) -> list[str]: ...
    def usable_isas(self) -> list[str]: ...
    def use_isa(self, name: str, /) -> None: ...
