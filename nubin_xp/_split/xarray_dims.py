"""`dim=`: xarray's labels around a result for each slot. xarray is imported only on use."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from .._edges.binning import slot_bounds
from .._inputs.column import Column
from .._inputs.readers import read_array
from .._ops.count import ReductionRequest

# From a request with its axis, x and the operands, to an array with any `leading` axis first.
Compute = Callable[..., Any]


def over_dims(
    compute: Compute,
    request: ReductionRequest,
    x: Any,
    operands: dict[str, Any],
    dim: Any,
    leading: tuple[str, ...] = (),
) -> Any:
    """The result as a DataArray, which keeps the other dimensions and their coordinates."""
    import xarray as xr

    if request.axis is not None:
        raise ValueError("axis and dim cannot both be given")
    if request.is_joint and isinstance(x, xr.Dataset):
        x = tuple(x.data_vars.values())
    is_tuple = request.is_joint and isinstance(x, tuple)
    points = {f"x[{i}]": part for i, part in enumerate(x)} if is_tuple else {"x": x}
    named = points | {name: a for name, a in operands.items() if _needs_labels(a, name)}
    for name, array in named.items():
        if not isinstance(array, xr.DataArray):
            raise TypeError(f"with dim, {name} must be a DataArray, not {type(array).__name__}")
    if len(points) != len(request.binnings):
        raise ValueError(f"with dim, x must be a tuple of {len(request.binnings)} DataArrays")
    counted = _checked_dims(dim, [name for array in named.values() for name in array.dims])
    stems = _stems([array.name for array in points.values()])
    bin_dims = [f"{stem}_bin" for stem in stems]

    def on_arrays(*arrays: Any) -> Any:
        columns = {
            name: _column(data, array, counted, name)
            for data, (name, array) in zip(arrays, named.items(), strict=True)
        }
        ndim = max(column.values.ndim for column in columns.values())
        columns = {name: _with_leading_axes(column, ndim) for name, column in columns.items()}
        coordinates = tuple(columns.pop(name) for name in points)
        along = request._replace(axis=tuple(range(-len(counted), 0)))
        result = compute(
            along, coordinates if request.is_joint else coordinates[0], **operands | columns
        )
        return (
            read_array(result, "the result").map_arrays(lambda xp, a: xp.moveaxis(a, 0, -1)).values
            if leading
            else result
        )

    result = xr.apply_ufunc(
        on_arrays,
        *named.values(),
        input_core_dims=[[name for name in counted if name in a.dims] for a in named.values()],
        output_core_dims=[[*bin_dims, *leading]],
        dask="allowed",
        keep_attrs="drop_conflicts",
    )
    coords = {}
    for stem, bin_dim, binning in zip(stems, bin_dims, request.binnings, strict=True):
        unit = binning.metadata_of(0).unit
        for side, bounds in zip(
            ("lower", "upper"), slot_bounds(binning, 0, request.counts_missing), strict=True
        ):
            coords[f"{stem}_{side}"] = bin_dim, bounds, {"units": unit} if unit else {}
    # The attributes of the inputs describe other things, but those of the coordinates still hold.
    return result.drop_attrs(deep=False).rename(None).assign_coords(coords).transpose(*leading, ...)


def _needs_labels(operand: Any, argument: str) -> bool:
    return operand is not None and (
        hasattr(operand, "dims") or read_array(operand, argument).shape != ()
    )


def _checked_dims(dim: Any, present: list[Hashable]) -> list[Hashable]:
    is_many = isinstance(dim, Iterable) and not isinstance(dim, str)
    dims = list(dict.fromkeys(present if dim is ... else dim if is_many else [dim]))
    if absent := [name for name in dims if name not in present]:
        listed = ", ".join(map(repr, dict.fromkeys(present)))
        raise ValueError(f"dim names {absent[0]!r}, but the dimensions are {listed}")
    return dims


def _stems(names: list[Hashable]) -> list[str]:
    stems = ["x" if name is None else str(name) for name in names]
    return [f"{stem}{i}" if stems.count(stem) > 1 else stem for i, stem in enumerate(stems)]


def _column(data: Any, array: Any, counted: list[Hashable], argument: str) -> Column:
    """With an axis for each counted dimension, and the zone that xarray's `data` drops."""
    is_zoned = getattr(array.dtype, "tz", None) is not None
    column = read_array(array.variable.to_index() if is_zoned else data, argument)
    if is_zoned:
        column = column.map_arrays(lambda xp, values: values.reshape(data.shape))
    spread = [slice(None) if name in array.dims else None for name in counted]
    return column.map_arrays(lambda xp, values: values[..., *spread])


def _with_leading_axes(column: Column, ndim: int) -> Column:
    """xarray leaves out leading axes of length 1, without which the shapes may be ambiguous."""
    return column.map_arrays(lambda xp, array: array[*[None] * (ndim - array.ndim), ...])
