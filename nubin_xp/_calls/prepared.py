"""The methods of Bins and FeatureBins: through the compiled entry, or else the long way."""

from typing import Any

import numpy as np

from .._edges.binning import Binning
from .._engines.native.fast_path import load_fast_path
from .._engines.native.views import from_numpy_like, viewable_column
from .._pairing.data import read_data
from .._pairing.value_tables import read_values
from . import operations


def index(binning: Binning, x: Any, dtype: Any, nan: Any, out: Any, offsets: Any = False) -> Any:
    starts = operations.code_starts(binning, operations.validate_nan(nan))[:-1] if offsets else None
    if (slots := load_fast_path().index(binning, x, dtype, nan, out, starts)) is not None:
        return slots
    if dtype is out is None and (column := viewable_column(x)):
        view, codes = np.asarray(x), column.placement.index_dtype
        if (slots := load_fast_path().index(binning, view, codes, nan, None, starts)) is not None:
            return from_numpy_like(slots, column)
    return operations.index(*read_data(binning, x), dtype, nan, out, binning if offsets else None)


def lookup(binning: Binning, x: Any, values: Any, fill: Any, out: Any) -> Any:
    if (result := load_fast_path().lookup(binning, x, values, fill, out)) is not None:
        return result
    return operations.lookup(*read_data(binning, x), read_values(binning, values, 1), fill, out)


def interp(
    binning: Binning, x: Any, values: Any, left: Any, right: Any, fill: Any, out: Any
) -> Any:
    binning = binning.closed_left()
    if (result := load_fast_path().interp(binning, x, values, left, right, fill, out)) is not None:
        return result
    check_enough_edges(binning, 1)
    binned, table = read_data(binning, x), read_values(binning, values, 0)
    job = operations.interpolation_job(*binned, table, left, right, fill, out)
    return operations.result_of(job, out)


def locate(binning: Binning, x: Any) -> tuple[Any, Any]:
    check_enough_edges(binning, 2)
    return operations.locate(*read_data(binning.closed_left(), x))


def check_enough_edges(binning: Binning, least: int) -> None:
    """`interp` needs one, and `locate` two."""
    if (fewest := binning.cached(_fewest_edges)) < least:
        need = "interp needs at least one edge" if least == 1 else "locate needs at least two edges"
        which = "there is" if fewest else "there are"
        if binning.per_feature:
            which = f"feature {binning.n_edges().argmin()} has"
        raise ValueError(f"{need}, but {which} {'one' if fewest else 'none'}")


def _fewest_edges(binning: Binning) -> int:
    return int(binning.n_edges().min(initial=2))
