"""The values that a call is to bin."""

from collections.abc import Hashable, Sequence

from .._inputs.column import Column
from .._inputs.frame import column_label


class Data:
    """Columns of one shape and one library.

    Several columns are the coordinates of one flat slot. Or they stand `side_by_side`, each with
    its own slots, as if they were the last axis of one array.
    """

    __slots__ = ("columns", "feature_axis", "names", "placement", "shape", "side_by_side", "specs")

    def __init__(
        self,
        columns: Sequence[Column],
        shape: tuple[int, ...] | None = None,
        *,
        side_by_side: bool = False,
        names: tuple[Hashable, ...] | None = None,
        feature_axis: int = -1,
    ) -> None:
        self.columns, self.side_by_side, self.names = tuple(columns), side_by_side, names
        self.specs = tuple([column.spec for column in columns])
        self.placement = columns[0].placement
        shape = columns[0].shape if shape is None else shape
        self.shape = (*shape, len(columns)) if side_by_side else shape  # Of all the values.
        self.feature_axis = feature_axis  # Where the caller has the features, which are last here.

    def with_columns(
        self, columns: Sequence[Column], shape: tuple[int, ...] | None = None
    ) -> "Data":
        shape = self.shape if shape is None else shape
        return Data(
            columns,
            shape[:-1] if self.side_by_side else shape,
            side_by_side=self.side_by_side,
            names=self.names,
            feature_axis=self.feature_axis,
        )

    def unrepeated(self, axes: tuple[int, ...]) -> "Data":
        """With length 1 along axes on which it only repeats."""
        if not axes:
            return self
        first = tuple(slice(0, 1) if i in axes else slice(None) for i in range(max(axes) + 1))
        shape = tuple(min(n, 1) if i in axes else n for i, n in enumerate(self.shape))
        columns = [column.viewed(lambda xp, array: array[*first, ...]) for column in self.columns]
        return self.with_columns(columns, shape)

    def argument(self, position: int) -> str:
        """What an error calls a column."""
        if self.names is not None:
            return column_label(self.names[position], "x")
        return "x" if len(self.columns) == 1 else f"x[{position}]"

    def callers_shape(self) -> tuple[int, ...]:
        shape, axis = self.shape, self.feature_axis
        return shape if axis == -1 else (*shape[:axis], shape[-1], *shape[axis:-1])
