"""The compiled module, which _native/module.cpp defines.

An array is a NumPy array, or the DLPack capsule of a tensor. A type is a `DType.stored_code`.
"""

from typing import Any, Literal, Protocol, TypeAlias

from ._arrays.typing import HostArray

Column: TypeAlias = tuple[Locator, object, HostArray | None]  # With its values and their mask.
Operand: TypeAlias = tuple[object, int, HostArray | None]  # Values, their type and their mask.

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
        last_closed_left: bool,
        cells: int,
        n_values: int,
        /,
    ) -> None: ...
    def plan(self) -> tuple[bool, int, int, int, int]:
        """Whether the grid is logarithmic; cells; the fullest one; tree levels; and bytes."""

    def cells_of(self, reals: HostArray, /) -> list[int]:
        """In a table for 64-bit values. Tests find the borders of its cells with this."""

class Kernels(Protocol):
    """The module itself, which is found and loaded at run time."""

    INTERFACE: int
    MAX_COORDINATES: int
    Locator: type[Locator]
    __file__: str

    def index(
        self,
        columns: tuple[Column, ...],
        side_by_side: bool,
        out: object,
        missing: int | Literal["own"] | None,
        starts: HostArray | None,
        n_threads: int,
        /,
    ) -> None: ...
    def lookup(
        self,
        columns: tuple[Column, ...],
        side_by_side: bool,
        out: object,
        values: object,
        starts: HostArray | None,
        fill: object,
        n_threads: int,
        /,
    ) -> None: ...
    def interpolate(
        self,
        columns: tuple[Column, ...],
        out: object,
        edges: HostArray,
        subtracts_integers: bool,
        values: HostArray,
        starts: HostArray | None,
        left: float | None,
        right: float | None,
        fill: float,
        n_threads: int,
        /,
    ) -> None: ...
    def count(
        self,
        columns: tuple[Column, ...],
        weights: Operand | None,
        kept_axes: int,  # A bit for each.
        parts: object,  # Zeroed totals for each part.
        n_threads: int,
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
        /,
    ) -> None: ...
    def order_of(self, edges: object, type: int, /) -> int:
        """1 if they never fall, else -1 if they never rise, and otherwise or with any NaN, 0."""

    def advise_huge_pages(self, address: int, size: int, /) -> None: ...
    def current_isa(self) -> str: ...
    def known_isas(self) -> list[str]: ...
    def usable_isas(self) -> list[str]: ...
    def use_isa(self, name: str, /) -> None: ...
