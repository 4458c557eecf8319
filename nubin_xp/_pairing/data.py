"""The values that a call is to bin: columns on one device, of one shape, and matched to bins."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._arrays.placement import Placement, to_host
from .._edges.binning import Binning, Binnings
from .._inputs.column import PLAIN, Column, array_column, check_comparable, host_column
from .._inputs.frame import Frame, column_label
from .._inputs.readers import compute_column, read, read_column
from .alignment import align_dims, check_features, match_features, warn_if_reordered


class Data:
    """Columns of one shape and one library.

    Several columns are the coordinates of one flat slot. Or they stand `side_by_side`, each with
    its own slots, as if they were the last axis of one array.
    """

    __slots__ = ("columns", "feature_axis", "is_frame", "names", "placement", "shape", "specs")

    def __init__(
        self,
        columns: Sequence[Column],
        shape: tuple[int, ...] | None = None,
        *,
        is_frame: bool = False,
        names: tuple[Hashable, ...] | None = None,
        feature_axis: int = -1,
    ) -> None:
        self.columns, self.is_frame, self.names = tuple(columns), is_frame, names
        self.specs = tuple([column.spec for column in columns])
        self.placement = columns[0].placement
        shape = columns[0].shape if shape is None else shape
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
            names=self.names,
            feature_axis=self.feature_axis,
        )

    def collapse_axes(self, axes: tuple[int, ...]) -> "Data":
        """With length 1 along axes on which it only repeats."""
        if not axes:
            return self
        first = tuple(slice(0, 1) if i in axes else slice(None) for i in range(max(axes) + 1))
        shape = tuple(min(n, 1) if i in axes else n for i, n in enumerate(self.shape))
        columns = [
            column.map_arrays(lambda xp, array: array[*first, ...]) for column in self.columns
        ]
        return self.with_columns(columns, shape)

    def argument(self, position: int) -> str:
        """What an error calls a column."""
        if self.names is not None:
            return column_label(self.names[position], "x")
        return "x" if len(self.columns) == 1 else f"x[{position}]"

    def callers_shape(self) -> tuple[int, ...]:
        shape, axis = self.shape, self.feature_axis
        return shape if axis == -1 else (*shape[:axis], shape[-1], *shape[axis:-1])


def read_data(binning: Binning, x: Any) -> tuple[Binnings, Data]:
    """For Bins and FeatureBins. The result has the bins of each column, and the columns."""
    source = read(x, "x")
    if isinstance(source, Frame):
        binnings, data = _pair_frame(binning, source)
    elif binning.per_feature:
        binnings, data = (binning,), _features_last(binning, source)
    else:
        binnings, data = (binning,), Data([source])
    check_metadata(binnings, data)
    return binnings, data


def _features_last(binning: Binning, column: Column) -> Data:
    check_features(len(binning.edges), binning.axis, column.shape)
    if binning.axis == -1 and not column.placement.is_chunked:
        return Data([column])
    axis = normalize_axis_index(binning.axis, len(column.shape))
    return Data(
        [column.map_arrays(lambda xp, array: xp.moveaxis(array, axis, -1))], feature_axis=axis
    )


def check_metadata(binnings: Binnings, data: Data) -> None:
    for position, (binning, column) in enumerate(zip(binnings, data.columns, strict=True)):
        if column.metadata is PLAIN and not binning.metadata:
            continue
        is_time, argument = column.dtype.kind == "M", data.argument(position)
        for feature, edges in enumerate(binning.edges):
            if edges.size:
                check_comparable(binning.metadata_of(feature), column.metadata, is_time, argument)


def _pair_frame(binning: Binning, frame: Frame) -> tuple[Binnings, Data]:
    if binning.per_feature:
        frame = match_features(binning, frame)
    elif frame.is_mapping:
        raise TypeError("x is a mapping, which only FeatureBins with names and JointBins take")
    data = frame_as_data(frame)
    has_features = binning.per_feature and data.is_frame
    return binning.features() if has_features else (binning,) * len(data.columns), data


def frame_as_data(frame: Frame) -> Data:
    if not frame.columns:
        return Data([host_column(np.empty((frame.n_rows, 0)))])
    if table := frame.joined(promote=True):
        return Data([table])
    columns, shape = broadcast_columns(move_to_one_device(frame.readable()), broadcast=False)
    return Data(columns, shape, is_frame=True, names=frame.names)


def read_points(binnings: Binnings, x: Any) -> tuple[Binnings, Data]:
    """`read_data` for JointBins."""
    n_axes, names = len(binnings), None
    if type(x) is not Frame and isinstance(x, tuple):
        columns = [read_column(coordinate, f"x[{i}]") for i, coordinate in enumerate(x)]
    elif isinstance(source := read(x, "x"), Frame):
        columns, names = list(source.readable()), source.names
    else:
        columns = columns_of(source, n_axes)
    if len(columns) != n_axes:
        raise ValueError(
            f"x must have {n_axes} coordinates, one for each axis, but has {len(columns)}"
        )
    data = Data(*broadcast_columns(move_to_one_device(columns), broadcast=True), names=names)
    check_metadata(binnings, data)
    return binnings, data


def check_joint_size(slots: Sequence[int]) -> None:
    if (total := math.prod(slots)) >= 2**31:
        shape = " x ".join(map(str, slots))
        raise ValueError(f"the axes make {shape} = {total} slots, and the limit is 2**31 - 1")


def columns_of(points: Column, n_axes: int) -> list[Column]:
    shape = tuple(points.shape)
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
    """Moves all columns to the first device that is not NumPy's, without rounding any value."""
    placements = {column.placement for column in columns}
    if len(placements) == 1 or all(placement.is_host for placement in placements):
        return list(columns)
    foreign = [column.placement for column in columns if not column.placement.is_host]
    placement = next((other for other in foreign if other.is_lazy), foreign[0])
    return [
        move_column(column, placement, f"x[{i}]", exactly=True) for i, column in enumerate(columns)
    ]


def move_column(
    column: Column, placement: Placement, argument: str, *, exactly: bool = False
) -> Column:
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
    """Named dimensions are aligned first. Lazy columns are left for their chunks to broadcast."""
    for i, column in enumerate(columns[1:], 1):
        warn_if_reordered(column, columns[0], f"x[{i}]", "x[0]")
    if named := [column.metadata.dims for column in columns if column.metadata.dims]:
        longest_first = sorted(named, key=len, reverse=True)
        dims = tuple(dict.fromkeys(name for names in longest_first for name in names))
        columns = [align_dims(c, dims, columns[:i], f"x[{i}]") for i, c in enumerate(columns)]
    shapes = [column.shape for column in columns]
    if columns[0].placement.is_lazy and math.isnan(sum(map(sum, shapes))):
        for (_, earlier), (i, column) in itertools.combinations(enumerate(columns), 2):
            check_blocks_pair_up(earlier, column, f"x[{i}]", False)
    if shapes.count(shapes[0]) == len(shapes):
        return columns, shapes[0]
    shape = broadcast_shape(shapes)
    if shape is None or not (broadcast or math.isnan(sum(shape))):
        listed = ", ".join(dict.fromkeys(map(str, shapes)))
        rule = "broadcast together" if broadcast else "have one shape"
        raise ValueError(f"the arrays of x must {rule}, but have shapes {listed}")
    return [_broadcast(column, shape) for column in columns], shape


def broadcast_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...] | None:
    """A length that Dask does not know yet is NaN, and fits any other."""
    result = []
    for axis in range(-max(map(len, shapes)), 0):
        lengths = [shape[axis] for shape in shapes if len(shape) >= -axis and shape[axis] != 1]
        known = [n for n in lengths if not math.isnan(n)]
        if any(n != known[0] for n in known):
            return None
        result.append((known or lengths or [1])[0])
    return tuple(result)


def _broadcast(column: Column, shape: tuple[int, ...]) -> Column:
    if column.placement.is_lazy or column.shape == shape:
        return column
    return column.map_arrays(lambda xp, array: xp.broadcast_to(array, shape))


def broadcast_data(data: Data, shapes: Sequence[tuple[int, ...]]) -> tuple[Data, tuple[int, ...]]:
    """The data broadcast against these shapes, and the axes along which it then repeats.

    If they do not broadcast, it stays as it is. The rows and columns of a frame never repeat.
    """
    own, shape = data.shape, broadcast_shape([data.shape, *shapes])
    if shape is None or shape == own:
        return data, ()
    padded = (1,) * (len(shape) - len(own)) + own
    repeated = tuple(axis for axis, n in enumerate(padded) if n == 1 != shape[axis])
    if data.is_frame and repeated and repeated[-1] >= len(shape) - len(own):
        return data, ()
    with data.placement.context():
        columns = [_broadcast(c, shape[:-1] if data.is_frame else shape) for c in data.columns]
    return data.with_columns(columns, shape), repeated


def read_operand(data: Data, value: Any, argument: str) -> Column:
    """Weights or values, with one for each entry of the data, and on its device."""
    column = read_column(value, argument)
    if column.dtype.kind not in "biuf":
        raise TypeError(f"{argument} must hold real numbers, not {column.dtype.name}")
    warn_if_reordered(column, data.columns[0], argument, "x")
    dims = next((x.metadata.dims for x in data.columns if x.metadata.dims), None)
    if dims is not None and column.metadata.dims is not None:
        column = align_dims(column, dims, data.columns, argument)
        if data.is_frame:
            column = column.map_arrays(lambda xp, array: array[..., None])
    shape, given, axis = data.callers_shape(), column.shape, data.feature_axis
    pairs = zip(reversed(given), reversed(shape), strict=False)
    if len(given) > len(shape) or any(a not in (1, b) and not math.isnan(a + b) for a, b in pairs):
        raise ValueError(f"{argument} of shape {given} do not broadcast to x's shape {shape}")
    if axis != -1:
        spread = (None,) * (len(shape) - len(given))
        column = column.map_arrays(lambda xp, array: xp.moveaxis(array[*spread, ...], axis, -1))
    with data.placement.context():
        column = _broadcast(move_column(column, data.placement, argument), data.shape)
    if data.placement.is_lazy:
        check_blocks_pair_up(data.columns[0], column, argument, data.is_frame)
    return column


def check_blocks_pair_up(x: Column, other: Column, argument: str, is_frame: bool) -> None:
    """Along an axis of unknown length, Dask arrays can only be paired chunk by chunk."""
    ours, theirs = (column.values.chunks for column in (x, other))  # type: ignore[attr-defined]
    for first, second in zip(ours[::-1], theirs[::-1][is_frame:], strict=False):
        is_unknown = math.isnan(sum(first) + sum(second))
        if is_unknown and len(first) != len(second) and (1,) not in (first, second):
            raise ValueError(
                f"{argument} has {len(second)} chunk(s) where x has {len(first)}, along an axis "
                "of unknown length; filter both alike, or call compute_chunk_sizes()"
            )
