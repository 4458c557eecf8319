"""What the drop-ins share for edges that differ by row."""

from typing import Any

import numpy as np

from .._arrays.typing import Array
from .._calls.results import with_mask
from .._inputs.column import Column, host_column
from .._inputs.readers import read_array
from .._jobs.data import Data
from .dropins import read_edges


def read_rows(value: Any, argument: str) -> Column:
    """As `read_edges`. With more axes than one they may stay lazy, and a mask is padding."""
    edges = value if type(value) is range else read_array(value, argument)
    if isinstance(edges, Column) and edges.values.ndim > 1:
        return padded(edges, argument)
    return read_edges(edges, argument)


def padded(column: Column, argument: str) -> Column:
    """With NaN or NaT under its mask."""
    if column.mask is None:
        return column
    array = np.asarray(column.values)
    if column.mask.any():
        if column.dtype.kind not in "fmM":
            raise ValueError(f"{argument} is masked, but {column.dtype.name} has no NaN to pad it")
        padding = np.array("nan" if column.dtype.kind == "f" else "NaT", array.dtype)
        array = np.where(column.mask, padding, array)
    return host_column(array, None, column.metadata)


def one_column(x: Data, argument: str) -> Data:
    if x.side_by_side:
        raise TypeError(f"{argument} is a data frame, but edges in rows need an array")
    return Data([x.columns[0].whole()])


def wrap_rows(given: Data, broadcast: Column, result: Array) -> Any:
    """A scalar has one result for each row."""
    result = with_mask(Data([broadcast]), result)
    return result if given.shape else result[..., 0]
