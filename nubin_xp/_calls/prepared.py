"""The methods of Bins and FeatureBins: through the compiled entry, or else the long way."""

from typing import Any

from .._engines.native.entry import compiled_entry
from .._prepare.binning import Binning
from . import operations
from .columns import read_data
from .values import read_values


def index(binning: Binning, x: Any, dtype: Any, nan: Any, out: Any, offsets: Any = False) -> Any:
    starts = operations.code_starts(binning, operations.checked_nan(nan))[:-1] if offsets else None
    if (slots := compiled_entry().index(binning, x, dtype, nan, out, starts)) is not None:
        return slots
    return operations.index(*read_data(binning, x), dtype, nan, out, binning if offsets else None)


def lookup(binning: Binning, x: Any, values: Any, fill: Any, out: Any) -> Any:
    if (result := compiled_entry().lookup(binning, x, values, fill, out)) is not None:
        return result
    return operations.lookup(*read_data(binning, x), read_values(binning, values, 1), fill, out)


def interp(
    binning: Binning, x: Any, values: Any, left: Any, right: Any, fill: Any, out: Any
) -> Any:
    binning = binning.closed_left()
    if (result := compiled_entry().interp(binning, x, values, left, right, fill, out)) is not None:
        return result
    if not binning.n_edges().all():
        which = f"feature {binning.n_edges().argmin()} has" if binning.per_feature else "there are"
        raise ValueError(f"interp needs at least one edge, but {which} none")
    binned, table = read_data(binning, x), read_values(binning, values, 0)
    return operations.interpolate(*binned, table, left, right, fill, out)
