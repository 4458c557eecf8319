"""What the drop-ins share: reading their arguments, and handing to NumPy what they cannot read."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.dtypes import EXACT_IN_FLOAT64
from .._arrays.library import NUMPY
from .._arrays.placement import library_of
from .._arrays.tracing import Function, intercept_tracing
from .._edges.checks import check_length, check_unmasked
from .._inputs.column import (
    Column,
    UnreadableError,
    check_comparable,
    host_column,
    unreadable_error,
)
from .._inputs.readers import StreamReader, move_to_host, read, read_array, reader_of
from .._pairing.alignment import cast_untyped_nulls, convert_to_unit_of
from .._pairing.data import Data, frame_to_data, move_column
from .._pairing.outputs import apply_input_mask


def drop_in(function: Function) -> Function:
    """Make a drop-in hand what it cannot read, such as strings or Decimals, to NumPy's function."""
    name = function.__name__
    numpy_function: Callable[..., Any] = getattr(np, name)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except UnreadableError as error:
            for argument in *args, *kwargs.values():
                if (library := library_of(argument)) and library is not NUMPY:
                    message = f"{error}; {name} takes that with NumPy only"
                    raise TypeError(f"{message}, not with {library.name}") from None
                if _has_masked_values(argument):
                    raise TypeError(
                        f"{error}. Only numpy.{name} takes that, but an argument has masked values "
                        "or nulls, and NumPy would ignore its mask"
                    ) from None
        kwargs.pop("dim", None)  # NumPy lacks this option of `interp`. Only None comes this far.
        return numpy_function(*args, **kwargs)

    return intercept_tracing(cast(Function, wrapper))


def _has_masked_values(argument: Any) -> bool:
    if isinstance(argument, (list, tuple)):
        types = set(map(type, argument)) - {int, float, complex, str, bytes}
        return any(_has_masked_values(item) for item in argument if type(item) in types)
    if argument is None or type(reader_of(argument, "an argument")) is StreamReader:
        return False
    try:
        source = read(argument, "an argument")
    except UnreadableError:  # As a netCDF variable, it may still give a masked array.
        mask = getattr(argument, "mask", None)
        if not isinstance(mask, np.ndarray) and hasattr(argument, "__array__"):
            mask = np.ma.getmask(np.asanyarray(argument))
        return isinstance(mask, np.ndarray) and mask.dtype == bool and bool(mask.any())
    columns = [source] if isinstance(source, Column) else source.columns
    masks = (move_to_host(c, "an argument").mask for c in columns if isinstance(c, Column))
    return any(mask is not None and mask.any() for mask in masks)


def read_values(value: Any, argument: str) -> Data:
    """Read the values to be binned, and drop their labels: a drop-in pairs by position."""
    source = read(value, argument)
    if isinstance(source, Column):
        return Data([source.set_labels(None)])
    if source.is_mapping:
        raise unreadable_error(argument, "a mapping", "pass an array")
    data = frame_to_data(source)
    for column in data.columns:
        column.set_labels(None)
    return data


def read_edges(value: Any, argument: str) -> Column:
    if type(value) is range:
        check_length(value, argument)
    edges = read_array(value, argument)
    if edges.dtype.swapped or edges.placement.is_lazy:
        edges = move_to_host(edges, argument)
    if edges.mask is not None:
        check_unmasked(edges, argument)
        return Column(edges.values, edges.spec, None, edges.metadata)
    return edges


def reconcile_units(
    edges: Column, x: Data, argument: str, *, in_edges_unit: bool = False
) -> tuple[Column, Data]:
    """Check the zones, and bring both into one unit: that of NumPy's first argument."""
    if not (x.is_frame or edges.metadata.needs_pairing or x.columns[0].metadata.needs_pairing):
        return edges, x
    if any(column.metadata.is_untyped for column in x.columns):
        x = x.with_columns([cast_untyped_nulls(column, edges.dtype) for column in x.columns])
    if in_edges_unit and not x.is_frame:
        x = Data([convert_to_unit_of(x.columns[0], edges)])
    else:
        edges = convert_to_unit_of(edges, x.columns[0])
    for column in x.columns:
        check_comparable(edges.metadata, column.metadata, column.dtype.kind == "M", argument)
    return edges, x


def to_traced_namespace(traced: Column, other: Column | Data, argument: str) -> Column:
    """Move an argument to the library of a traced array, with no value rounded on the way."""
    if isinstance(other, Data):
        if other.is_frame:
            raise TypeError("a data frame cannot meet edges that are traced")
        other = other.columns[0]
    if other.mask is not None:
        raise TypeError(f"{argument} is masked, which a traced call cannot follow")
    with traced.placement.context():
        return move_column(other, traced.placement, argument, exactly=True)


def with_unit(array: Any, like: Column | None, exponent: int = 1) -> Any:
    if not (unit := like and like.metadata.converter):
        return array
    return unit.attach(array, unit.library_unit if exponent == 1 else unit.library_unit**exponent)


def read_rows(value: Any, argument: str) -> Column:
    """Read edges that may have rows. If they do, they may stay lazy, and a mask is padding."""
    edges = value if type(value) is range else read_array(value, argument)
    if isinstance(edges, Column) and edges.values.ndim > 1:
        return fill_padding(edges, argument)
    return read_edges(edges, argument)


def fill_padding(column: Column, argument: str) -> Column:
    """Put NaN or NaT under a column's mask. Integers become floats that hold them exactly."""
    if column.mask is None:
        return column
    array = np.asarray(column.values)
    if column.mask.any():
        if column.dtype.kind in "biu":
            whole = np.where(column.mask, np.zeros((), array.dtype), array)
            array = _cast_to_exact_floats(whole, argument)
        padding = np.array("NaT" if column.dtype.kind in "mM" else "nan", array.dtype)
        array = np.where(column.mask, padding, array)
    return host_column(array, None, column.metadata)


def _cast_to_exact_floats(integers: HostArray, argument: str) -> HostArray:
    if int(integers.min()) >= -EXACT_IN_FLOAT64 and int(integers.max()) <= EXACT_IN_FLOAT64:
        return integers.astype(np.float64)
    if np.finfo(np.longdouble).nmant < 63:
        raise ValueError(f"{argument} is masked, but no float here holds its integers and a NaN")
    return integers.astype(np.longdouble)


def to_single_array(x: Data, argument: str) -> Data:
    if x.is_frame:
        raise TypeError(f"{argument} is a data frame, but edges in rows need an array")
    return Data([x.columns[0].to_one_array()])


def wrap_rows(given: Data, broadcast: Column, result: Array) -> Any:
    """Give the results for rows the mask of x. A scalar x has one result for each row."""
    result = apply_input_mask(Data([broadcast]), result)
    return result if given.shape else result[..., 0]
