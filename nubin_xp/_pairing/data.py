"""The pair step: brings x and its operands onto one device and into one shape, for their bins."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._arrays.placement import Placement, to_host
from .._edges.binning import Binning, Binnings
from .._edges.checks import shorten
from .._inputs.column import PLAIN, Column, array_column, check_comparable, host_column
from .._inputs.frame import Frame, column_label
from .._inputs.readers import compute_column, read, read_column, read_field
from .alignment import (
    align_dims,
    cast_untyped_nulls,
    check_features,
    check_not_crossed,
    check_order_is_clear,
    check_same_labels,
    is_default_index,
    match_columns,
    match_feature_axis,
    match_features,
    match_records,
    read_coordinate,
    to_feature_names,
    to_storable_name,
)


class Data:
    """The values that a call bins: columns of one shape and one library.

    Several columns are the coordinates of one flat slot. With `is_frame`, each has its own slots
    instead, as if they were the last axis of one array.

    `last_axis` says what that axis holds: a frame's "columns", also if they were joined into one
    array, or the "features" of FeatureBins. `names` label that axis, or the coordinates.
    `given_names` are the labels that the caller's own table had there.
    """

    __slots__ = (
        "columns", "feature_axis", "given_names", "is_frame", "last_axis", "names", "placement",
        "shape", "specs",
    )  # fmt: skip

    def __init__(
        self,
        columns: Sequence[Column],
        shape: tuple[int, ...] | None = None,
        *,
        is_frame: bool = False,
        last_axis: Literal["columns", "features"] | None = None,
        names: tuple[Hashable, ...] | None = None,
        feature_axis: int = -1,
        given_names: Any = None,
    ) -> None:
        first = columns[0]
        if first.column_names is not None and last_axis is None:
            last_axis, names = "columns", first.column_names
        self.columns, self.is_frame = tuple(columns), is_frame
        self.last_axis, self.names, self.given_names = last_axis, names, given_names
        self.specs = (first.spec,) if len(columns) == 1 else tuple([c.spec for c in columns])
        self.placement = first.placement
        shape = tuple(first.values.shape) if shape is None else shape
        self.shape = (*shape, len(columns)) if is_frame else shape  # Of all the values.
        self.feature_axis = feature_axis  # Where the caller has the features, which are last here.

    def with_columns(
        self, columns: Sequence[Column], shape: tuple[int, ...] | None = None
    ) -> "Data":
        shape = self.shape if shape is None else shape
        return Data(
            columns,
            shape[:-1] if self.is_frame else shape,
            is_frame=self.is_frame,
            last_axis=self.last_axis,
            names=self.names,
            feature_axis=self.feature_axis,
            given_names=self.given_names,
        )

    def unbroadcast_axes(self, axes: tuple[int, ...]) -> "Data":
        """Return the data with length 1 along these axes, on which it only repeats."""
        if not axes:
            return self
        first = tuple(slice(0, 1) if i in axes else slice(None) for i in range(max(axes) + 1))
        shape = tuple(min(n, 1) if i in axes else n for i, n in enumerate(self.shape))
        columns = [
            column.map_arrays(lambda xp, array: array[*first, ...]) for column in self.columns
        ]
        return self.with_columns(columns, shape)

    def argument(self, position: int) -> str:
        """Return what an error message calls a column."""
        if self.names is not None and (self.is_frame or not self.last_axis):
            return column_label(self.names[position], "x")
        return "x" if len(self.columns) == 1 else f"x[{position}]"

    def original_shape(self) -> tuple[int, ...]:
        """Return the shape with the features where the caller has them."""
        shape, axis = self.shape, self.feature_axis
        return shape if axis == -1 else (*shape[:axis], shape[-1], *shape[axis:-1])


def read_data(binning: Binning, x: Any) -> tuple[Binnings, Data]:
    """Read x for Bins or FeatureBins. Return the bins of each of its columns, and the columns."""
    source = read(match_records(binning, x) if binning.names else x, "x")
    if isinstance(source, Frame):
        binnings, data = _pair_frame(binning, source)
    elif binning.per_feature:
        binnings, data = (binning,), _move_features_last(binning, source)
    else:
        binnings, data = (binning,), Data([source])
    return binnings, pair_with_edges(binnings, data)


def _move_features_last(binning: Binning, column: Column) -> Data:
    given_names = column.row_labels if len(column.shape) == 1 else None
    column = match_feature_axis(binning, column)
    check_features(len(binning.edges), binning.axis, column.shape)
    axis = -1
    if binning.axis != -1 or column.placement.is_chunked:
        axis = normalize_axis_index(binning.axis, len(column.shape))
        column = column.map_arrays(lambda xp, array: xp.moveaxis(array, axis, -1))
    return Data(
        [column],
        last_axis="features",
        names=binning.names,
        feature_axis=axis,
        given_names=given_names,
    )


def pair_with_edges(binnings: Binnings, data: Data) -> Data:
    """Check each column's unit and zone against its edges, whose dtype a column of nulls takes."""
    has_untyped = False
    for position, column in enumerate(data.columns):
        binning, metadata = binnings[position], column.metadata
        if metadata is PLAIN and not binning.metadata:
            continue
        has_untyped |= metadata.is_untyped
        is_time, argument = column.dtype.kind == "M", data.argument(position)
        for feature, edges in enumerate(binning.edges):
            if edges.size:
                check_comparable(binning.metadata_of(feature), metadata, is_time, argument)
    if not has_untyped:
        return data
    dtypes = [next(iter(binning.dtypes), None) for binning in binnings]
    return data.with_columns(list(map(cast_untyped_nulls, data.columns, dtypes)))


def _pair_frame(binning: Binning, frame: Frame) -> tuple[Binnings, Data]:
    given_names = None if frame.is_mapping else frame.names
    if binning.per_feature:
        frame = match_features(binning, frame)
    elif frame.is_mapping:
        raise TypeError("x is a mapping, which only FeatureBins with names and JointBins take")
    data = frame_to_data(frame)
    if not binning.per_feature:
        return (binning,) * len(data.columns), data
    data.last_axis, data.given_names = "features", given_names if binning.names else None
    return binning.features() if data.is_frame else (binning,), data


def frame_to_data(frame: Frame) -> Data:
    if not frame.columns:
        return Data([host_column(np.empty((frame.n_rows, 0)))])
    if table := frame.stack_if_small():
        return Data([table])
    columns = move_to_one_device(frame.readable_columns())
    columns, shape = broadcast_columns(columns, broadcast=False)
    return Data(columns, shape, is_frame=True, last_axis="columns", names=frame.names)


def read_points(binnings: Binnings, x: Any) -> tuple[Binnings, Data]:
    """Read x for JointBins, with a column for each coordinate, as `read_data` does."""
    n_axes, names = len(binnings), None
    if type(x) is not Frame and isinstance(x, tuple):
        columns = _read_coordinates(x)
    elif isinstance(source := read(x, "x"), Frame):
        columns, names = list(source.readable_columns()), source.names
    else:
        columns = split_coordinates(source, n_axes)
    if len(columns) != n_axes:
        raise ValueError(
            f"x must have {n_axes} coordinates, one for each axis, but has {len(columns)}"
        )
    data = Data(*broadcast_columns(move_to_one_device(columns), broadcast=True), names=names)
    return binnings, pair_with_edges(binnings, data)


def _read_coordinates(x: tuple[Any, ...]) -> list[Column]:
    """Read a tuple of coordinates. Frames are matched by name, and crossing shapes are refused."""
    arguments = [f"x[{i}]" for i in range(len(x))]
    columns = [read_column(read_field(part, a), a) for part, a in zip(x, arguments, strict=True)]
    if not all(column.metadata.dims for column in columns):
        check_not_crossed([column.shape for column in columns], arguments)
    if (names := next((c.column_names for c in columns if c.column_names), None)) is None:
        return columns
    for column, argument in zip(columns, arguments, strict=True):
        if len(column.shape) == 1 and column.shape != (1,):
            raise ValueError(
                f"{argument} is 1-D beside a frame, so it would be paired with the frame's "
                "columns; give it the shape (n, 1) for its rows, or (1, n) for its columns"
            )
    return [match_columns(c, names, a) for c, a in zip(columns, arguments, strict=True)]


def check_joint_size(slots: Sequence[int]) -> None:
    """Raise if axes with these numbers of slots make too many joint slots."""
    if (n_axes := sum(n > 1 for n in slots)) > 30:  # Their product may be too long to print.
        raise ValueError(
            f"{n_axes} axes make at least 2**{n_axes} slots, and the limit is 2**31 - 1"
        )
    if (total := math.prod(slots)) >= 2**31:
        shape = shorten(" x ".join(map(str, slots)))
        raise ValueError(f"the axes make {shape} = {total} slots, and the limit is 2**31 - 1")


def split_coordinates(points: Column, n_axes: int) -> list[Column]:
    """Return a view of each coordinate of points that have them on their last axis."""
    shape = points.shape
    if shape[-1:] != (n_axes,):
        raise ValueError(
            f"x must be a tuple of {n_axes} coordinates, or have them on its last axis, "
            f"but has shape {shape}"
        )
    if points.metadata.dims:
        points = points.with_metadata(dims=points.metadata.dims[:-1])
    if len(shape) == 1 and points.placement.is_host:
        points = points.with_metadata(result="scalar") if points.mask is None else points
    return [points.map_arrays(lambda xp, array, i=i: array[..., i]) for i in range(n_axes)]  # type: ignore[misc]


def move_to_one_device(columns: Sequence[Column]) -> list[Column]:
    """Move all columns to the first device that is not NumPy's, without rounding any value."""
    placements = {column.placement for column in columns}
    if len(placements) == 1 or all(placement.is_host for placement in placements):
        return list(columns)
    foreign = [column.placement for column in columns if not column.placement.is_host]
    placement = next((other for other in foreign if other.is_lazy), foreign[0])
    return [
        move_column(column, placement, f"x[{i}]", exactly=True).set_labels(column.row_labels)
        for i, column in enumerate(columns)
    ]


def move_column(
    column: Column, placement: Placement, argument: str, *, exactly: bool = False
) -> Column:
    """Move a column to a device. With `exactly`, refuse floats that it would round."""
    source = column.placement
    if source is placement or (source.is_host and placement.is_host):
        return column
    if source.is_lazy:
        return move_column(compute_column(column, argument), placement, argument, exactly=exactly)
    column, dtype = column.to_one_array(), column.dtype
    if placement.is_lazy and column.mask is not None:
        masked = np.ma.MaskedArray(to_host(column.values), column.mask)
        return array_column(placement.put(masked), None, column.metadata._replace(result="array"))
    if exactly and dtype.kind == "f" and dtype.itemsize > 4 and placement.dtype(dtype.name) is None:
        host = to_host(column.values)
        with np.errstate(over="ignore"):
            if not np.array_equal(host.astype(np.float32), host, equal_nan=True):
                raise TypeError(
                    f"{argument} is {dtype.name}, which {placement.library.name} would round"
                )
    return array_column(placement.move(column.values, argument), column.mask, column.metadata)


def broadcast_columns(
    columns: list[Column], *, broadcast: bool
) -> tuple[list[Column], tuple[int, ...]]:
    """Pair the columns of x by their labels, and return them with their common shape.

    Without `broadcast`, shapes that differ are refused. Lazy columns are left for their chunks to
    broadcast.
    """
    if _are_paired(columns):
        return columns, columns[0].shape
    arguments = [f"x[{i}]" for i in range(len(columns))]
    columns = align_dims(columns, arguments)
    names = next((column.column_names for column in columns if column.column_names), None)
    check_same_labels(columns, arguments, names, None if names is None else -1)
    shapes = [column.shape for column in columns]
    if columns[0].placement.is_lazy and math.isnan(sum(map(sum, shapes))):
        for (_, earlier), (i, column) in itertools.combinations(enumerate(columns), 2):
            _check_unknown_chunks_match(earlier, column, f"x[{i}]", False)
    if shapes.count(shapes[0]) == len(shapes):
        return columns, shapes[0]
    shape = broadcast_shape(shapes)
    if shape is None or not (broadcast or math.isnan(sum(shape))):
        listed = ", ".join(dict.fromkeys(map(str, shapes)))
        rule = "broadcast together" if broadcast else "have one shape"
        raise ValueError(f"the arrays of x must {rule}, but have shapes {listed}")
    return [_broadcast_to(column, shape).set_labels(column.row_labels) for column in columns], shape


def broadcast_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...] | None:
    """Return the shape that these broadcast to, or None. A NaN length, Dask's unknown, fits any."""
    result = []
    for axis in range(-max(map(len, shapes)), 0):
        lengths = [shape[axis] for shape in shapes if len(shape) >= -axis and shape[axis] != 1]
        known = [n for n in lengths if not math.isnan(n)]
        if any(n != known[0] for n in known):
            return None
        result.append((known or lengths or [1])[0])
    return tuple(result)


def _broadcast_to(column: Column, shape: tuple[int, ...]) -> Column:
    if column.placement.is_lazy or column.shape == shape:
        return column
    return column.map_arrays(lambda xp, array: xp.broadcast_to(array, shape))


def _defers_broadcast(data: Data) -> bool:
    """Return whether a reduction broadcasts its own arrays, since JAX would copy them out."""
    return data.placement.is_viewable and not data.is_frame


def broadcast_data(data: Data, shapes: Sequence[tuple[int, ...]]) -> tuple[Data, tuple[int, ...]]:
    """Broadcast the data against these shapes, and return the axes along which it then repeats.

    If they do not broadcast, it stays as it is. The rows and columns of a frame never repeat.
    """
    own, shape = data.shape, broadcast_shape([data.shape, *shapes])
    if shape is None or shape == own:
        return data, ()
    padded = (1,) * (len(shape) - len(own)) + own
    repeated = tuple(axis for axis, n in enumerate(padded) if n == 1 != shape[axis])
    if data.last_axis and repeated and repeated[-1] >= len(shape) - len(own):
        return data, ()
    if _defers_broadcast(data):
        return data.with_columns(data.columns, shape), repeated
    with data.placement.context():
        columns = [_broadcast_to(c, shape[:-1] if data.is_frame else shape) for c in data.columns]
    return data.with_columns(columns, shape), repeated


def pair_operands(
    data: Data, given: Mapping[str, Any]
) -> tuple[Data, dict[str, Column], tuple[int, ...]]:
    """Read the weights and values that are not None, and broadcast them and x against each other.

    Returns the data, the operands in its shape and on its device, and the axes along which the
    data only repeats. A Dask array among the operands makes the data lazy.
    """
    operands = {name: _read_real(value, name) for name, value in given.items() if value is not None}
    if not operands or (not data.last_axis and _are_paired([*data.columns, *operands.values()])):
        return data, operands, ()
    if data.last_axis == "features" and len(data.shape) == 1:
        data, operands = _add_row_axis(data, operands)
    operands, are_aligned = _pair_by_labels(data, operands)
    for column in operands.values():
        if column.placement.is_lazy and column.metadata.result != "computed":
            data = data.with_columns([move_column(x, column.placement, "x") for x in data.columns])
    broadcast_axes: tuple[int, ...] = ()
    if data.last_axis != "features":  # Features have no axis to spare.
        loose = {name: c.shape for name, c in operands.items() if name not in are_aligned}
        if any(shape != data.shape for shape in loose.values()):
            check_not_crossed([data.shape, *loose.values()], ["x", *loose])
            data, broadcast_axes = broadcast_data(data, list(loose.values()))
    defers = _defers_broadcast(data)
    operands = {name: _broadcast_operand(data, c, name, defers) for name, c in operands.items()}
    return data, operands, broadcast_axes


def _are_paired(columns: Sequence[Column]) -> bool:
    """Return whether the columns have one known shape, device and index, and no other labels."""
    labels, placement, shape = None, columns[0].placement, columns[0].values.shape
    for column in columns:
        if column.placement is not placement or placement.is_lazy or column.values.shape != shape:
            return False
        if column.metadata.dims or column.column_names:
            return False
        if labels is None:
            labels = column.row_labels
        elif (own := column.row_labels) is not labels and not (own is None or labels.equals(own)):
            return False
    return True


def read_operand(data: Data, value: Any, argument: str) -> Column:
    """Read weights or values as `pair_operands` does, but leave the data as it is."""
    operands, _ = _pair_by_labels(data, {argument: _read_real(value, argument)})
    return _broadcast_operand(data, operands[argument], argument)


def _read_real(value: Any, argument: str) -> Column:
    column = read_column(value, argument)
    if column.dtype.kind not in "biuf":
        name, advice = column.dtype.name, advice_for_times(column)
        raise TypeError(f"{argument} must hold real numbers, not {name}{advice}")
    return column


def advice_for_times(column: Column) -> str:
    """Return the end of an error message about times where numbers are needed."""
    origin = {"m": "", "M": "subtract an origin, and "}.get(column.dtype.kind)
    ways = "as with .dt.total_seconds() or / np.timedelta64(1, 's')"
    return "" if origin is None else f"; {origin}choose a unit, {ways}"


def _add_row_axis(data: Data, operands: dict[str, Column]) -> tuple[Data, dict[str, Column]]:
    """Give 1-D features an axis of rows. Beside them, a 1-D operand can only be such a row too."""

    def add_axis(column: Column) -> Column:
        names = None if column.row_labels is None else tuple(column.row_labels.tolist())
        return column.map_arrays(lambda xp, array: array[None, ...]).set_labels(None, names)

    if any(column.metadata.dims for column in data.columns):
        return data, operands
    columns = list(map(add_axis, data.columns))
    names = data.names or columns[0].column_names
    rows = Data(columns, is_frame=data.is_frame, last_axis="features", names=names)
    rows.given_names = data.given_names
    return rows, {name: add_axis(c) if len(c.shape) == 1 else c for name, c in operands.items()}


def _pair_by_labels(data: Data, operands: dict[str, Column]) -> tuple[dict[str, Column], set[str]]:
    """Check the operands' indexes, and put their columns and dimensions in the order of x's.

    Also returns the names of those that were aligned with x by dimension name.
    """
    for operand in operands.values():
        if operand.column_names and operand.shape[0] == 1 and data.shape[-2:-1] != (1,):
            operand.row_labels = None  # Its one row serves all rows.
    columns = [*data.columns, *operands.values()]
    arguments = ["x"] * len(data.columns) + list(operands)
    dims = next((x.metadata.dims for x in data.columns if x.metadata.dims), None)
    columns = align_dims(columns, arguments, dims)
    aligned = columns[len(data.columns) :]
    # If x is a plain array, a frame among the operands says which axis has the rows.
    frame = None if data.last_axis else next((c for c in aligned if c.column_names), None)
    table = data if frame is None else Data([frame])
    # The DataArrays of a mapping have no dimension for its features.
    has_columns = table.last_axis and not (dims and data.is_frame)
    axis = table.feature_axis % len(table.shape) - len(table.shape) if has_columns else None
    names = table.names
    if names is None and axis == -1:  # With bins that have no names, the first frame has them.
        names = next((column.column_names for column in aligned if column.column_names), None)
    check_same_labels(columns, arguments, names, axis)
    if frame is not None and data.shape == frame.shape[:1] != (1,):
        raise ValueError(
            "x is one column, so it cannot be paired with a frame row by row; pass one column of "
            "the frame, or give x the shape (n, 1)"
        )
    paired, are_aligned = {}, set()
    for name, column in zip(operands, aligned, strict=True):
        if dims and column.metadata.dims is not None:
            are_aligned.add(name)
            if data.is_frame:
                column = column.map_arrays(lambda xp, array: array[..., None])
        elif table.last_axis and len(column.shape) == 1 and len(table.shape) > 1:
            column = _orient_along_rows(table, column, name)
        elif table.last_axis and names is not None:
            check_order_is_clear(column, names, table.given_names, name)
            column = match_columns(column, names, name)
        paired[name] = column
    return paired, are_aligned


def _orient_along_rows(data: Data, column: Column, argument: str) -> Column:
    """Shape a 1-D operand to have one entry for each row of a table, as the caller holds it."""
    (length,), n_rows = column.shape, data.shape[-2]
    names, dims = data.names or (), column.metadata.dims
    if length == len(names) > 1 and (dims or data.columns[0].row_labels is None):
        labels = read_coordinate(column, dims[0]) if dims else to_feature_names(column.row_labels)
        if set(labels or ()) == set(map(to_storable_name, names)) and not is_default_index(names):
            raise ValueError(
                f"{argument} is 1-D, so it has an entry for each row, but its index names x's "
                "columns; for an entry for each column, pass .to_frame().T"
            )
    if length not in (1, n_rows) and not math.isnan(length + n_rows):
        raise ValueError(
            f"{argument} is 1-D, so it must have an entry for each of the {n_rows} rows, but has "
            f"{length}; for an entry for each column, pass the shape (1, {data.shape[-1]})"
        )
    are_features_last = data.feature_axis in (-1, len(data.shape) - 1)
    return column.map_arrays(lambda xp, array: array[:, None]) if are_features_last else column


def _broadcast_operand(data: Data, column: Column, argument: str, defers: bool = False) -> Column:
    """Move an operand to the data's device, and broadcast it there unless that is deferred."""
    shape, given, axis = data.original_shape(), column.shape, data.feature_axis
    if given != shape:
        pairs = zip(reversed(given), reversed(shape), strict=False)
        if len(given) > len(shape) or any(
            a not in (1, b) and not math.isnan(a + b) for a, b in pairs
        ):
            rule = "; a frame's rows and columns never repeat, so pass x.to_numpy()"
            raise ValueError(
                f"{argument} of shape {given} do not broadcast to x's shape {shape}"
                + (rule if data.last_axis == "columns" and broadcast_shape([given, shape]) else "")
            )
    if axis != -1:
        new_axes = (None,) * (len(shape) - len(given))
        column = column.map_arrays(lambda xp, array: xp.moveaxis(array[*new_axes, ...], axis, -1))
    if column.placement is not data.placement or column.shape != data.shape:
        with data.placement.context():
            column = move_column(column, data.placement, argument)
            column = column if defers else _broadcast_to(column, data.shape)
    if data.placement.is_lazy:
        _check_unknown_chunks_match(data.columns[0], column, argument, data.is_frame)
    return column


def _check_unknown_chunks_match(x: Column, other: Column, argument: str, is_frame: bool) -> None:
    """Raise unless Dask arrays pair up chunk by chunk along each axis of unknown length."""
    ours, theirs = (column.values.chunks for column in (x, other))  # type: ignore[attr-defined]
    for first, second in zip(ours[::-1], theirs[::-1][is_frame:], strict=False):
        is_unknown = math.isnan(sum(first) + sum(second))
        if is_unknown and len(first) != len(second) and (1,) not in (first, second):
            raise ValueError(
                f"{argument} has {len(second)} chunk(s) where x has {len(first)}, along an axis "
                "of unknown length; filter both alike, or call compute_chunk_sizes()"
            )
