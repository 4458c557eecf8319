"""`dim=`: runs a reduction or an interpolation along xarray's dimensions, and labels its result.

xarray is imported only on use.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from .._edges.binning import slot_bounds
from .._inputs.column import Column, UnreadableError, to_masked_array
from .._inputs.readers import move_to_host, read_array
from .._ops.count import ReductionRequest

# From a request with its axis, x and the operands, to an array with any `leading` axis first.
Compute = Callable[..., Any]


def reduce_along_dims(
    compute: Compute,
    request: ReductionRequest,
    x: Any,
    operands: dict[str, Any],
    dim: Any,
    leading: tuple[str, ...] = (),
) -> Any:
    """Reduce along `dim`. The DataArray that results keeps the other dimensions' coordinates."""
    import xarray as xr

    if request.axis is not None:
        raise ValueError("axis and dim cannot both be given")
    if request.is_joint and isinstance(x, xr.Dataset):
        x = tuple(x.data_vars.values())
    is_tuple = request.is_joint and isinstance(x, tuple)
    points = {f"x[{i}]": part for i, part in enumerate(x)} if is_tuple else {"x": x}
    named = points | {name: a for name, a in operands.items() if _needs_labels(a, name)}
    _check_labelled(named)
    if len(points) != len(request.binnings):
        raise ValueError(f"with dim, x must be a tuple of {len(request.binnings)} DataArrays")
    counted = _validate_dims(dim, [name for array in named.values() for name in array.dims])
    stems = _make_name_stems([array.name for array in points.values()])
    bin_dims = [f"{stem}_bin" for stem in stems]

    def on_arrays(*arrays: Any) -> Any:
        columns = {
            name: _read_core_column(data, array, counted, name)
            for data, (name, array) in zip(arrays, named.items(), strict=True)
        }
        ndim = max(column.values.ndim for column in columns.values())
        columns = {name: _add_leading_axes(column, ndim) for name, column in columns.items()}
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


def interpolate_along_dim(by_row: Compute, x: Any, xp: Any, fp: Any, dim: Hashable) -> Any:
    """Return ``by_row(x, xp, fp)`` as a DataArray, with `dim` replaced by the new ones of x."""
    import xarray as xr

    _check_labelled({"xp": xp, "fp": fp})
    for argument, array in ("xp", xp), ("fp", fp):
        if dim not in array.dims:
            raise ValueError(f"dim names {dim!r}, but {argument} has the dimensions {array.dims}")
    remaining = [name for name in dict.fromkeys([*fp.dims, *xp.dims]) if name != dim]
    if not isinstance(x, xr.DataArray):
        is_free = xp.name is not None and xp.name not in (*remaining, fp.name)
        column, name = move_to_host(read_array(x, "x"), "x"), xp.name if is_free else dim
        if column.metadata.zone and not column.shape:  # A 0-d DataArray would drop the zone.
            return interpolate_along_dim(by_row, [x], xp, fp, dim).isel({name: 0})
        x = _label_points(x, column, name)
    new = [name for name in x.dims if name not in remaining]
    along = [dim] if dim in new else new[-1:]
    xp, fp = xr.align(xp, fp, join="exact", copy=False)

    def on_arrays(values: Any, knots: Any, points: Any) -> Any:
        points = _read_core_column(points, x, along or [dim], "x")
        knots = _read_core_column(knots, xp, [dim], "xp")
        try:
            result = by_row(points, knots, _read_core_column(values, fp, [dim], "fp"))
        except UnreadableError as error:  # NumPy's function could not take over.
            raise TypeError(str(error)) from None
        return result if along else result[..., 0]

    # Coordinates that x brings must not lose to those that describe the old levels.
    xp, fp = (a.drop_vars([n for n in x.coords if n in new], errors="ignore") for a in (xp, fp))
    result = xr.apply_ufunc(
        on_arrays,
        *(fp, xp, x),
        input_core_dims=[[dim], [dim], along],
        output_core_dims=[along],
        exclude_dims={dim},
        dask="allowed",
        keep_attrs="override",
    )
    coords = {name: coord.variable for name, coord in x.coords.items() if dim in coord.dims}
    return result.assign_coords(coords).rename(fp.name).transpose(*remaining, *new)


def _label_points(x: Any, column: Column, name: Hashable) -> Any:
    """Make a DataArray of a number or a 1-D array, which is also its own coordinate."""
    import xarray as xr

    if len(column.shape) > 1:
        raise ValueError(f"with dim, x must be 1-D or a DataArray, but has shape {column.shape}")
    dims, unit = [name] * len(column.shape), column.metadata.unit
    if column.metadata.zone:  # xarray keeps a zone only in a pandas index.
        import pandas as pd

        instants = np.asarray(column.values)
        if column.mask is not None:
            instants = np.where(column.mask, np.array("NaT", instants.dtype), instants)
        zone = getattr(next(iter(x), None), "tzinfo", None) or column.metadata.zone
        times = pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone)
        return xr.DataArray(times, {name: times}, dims)
    coordinate = dims, to_masked_array(column), {"units": unit} if unit else {}
    if converter := column.metadata.converter:
        x = converter.attach(np.asanyarray(coordinate[1]), converter.library_unit)
    return xr.DataArray(x if unit else coordinate[1], {name: coordinate}, dims)


def _check_labelled(arrays: dict[str, Any]) -> None:
    import xarray as xr

    for name, array in arrays.items():
        if not isinstance(array, xr.DataArray):
            raise TypeError(f"with dim, {name} must be a DataArray, not {type(array).__name__}")


def _needs_labels(operand: Any, argument: str) -> bool:
    return operand is not None and (
        hasattr(operand, "dims") or read_array(operand, argument).shape != ()
    )


def _validate_dims(dim: Any, present: list[Hashable]) -> list[Hashable]:
    is_many = isinstance(dim, Iterable) and not isinstance(dim, str)
    dims = list(dict.fromkeys(present if dim is ... else dim if is_many else [dim]))
    if absent := [name for name in dims if name not in present]:
        listed = ", ".join(map(repr, dict.fromkeys(present)))
        raise ValueError(f"dim names {absent[0]!r}, but the dimensions are {listed}")
    return dims


def _make_name_stems(names: list[Hashable]) -> list[str]:
    stems = ["x" if name is None else str(name) for name in names]
    return [f"{stem}{i}" if stems.count(stem) > 1 else stem for i, stem in enumerate(stems)]


def _read_core_column(data: Any, array: Any, counted: list[Hashable], argument: str) -> Column:
    """Read the data of an array, with an axis for each `counted` dimension and with its zone."""
    is_zoned = getattr(array.dtype, "tz", None) is not None  # `data` has dropped it.
    column = read_array(array.variable.to_index() if is_zoned else data, argument)
    if is_zoned:
        column = column.map_arrays(lambda xp, values: values.reshape(data.shape))
    new_axes = [slice(None) if name in array.dims else None for name in counted]
    return column.map_arrays(lambda xp, values: values[..., *new_axes])


def _add_leading_axes(column: Column, ndim: int) -> Column:
    """Add the axes of length 1 that xarray leaves out. Without them, shapes may be ambiguous."""
    return column.map_arrays(lambda xp, array: array[*[None] * (ndim - array.ndim), ...])
