"""A number of bins by one of NumPy's estimators, for any dtype and container."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.column import Column
from .ranges import is_finite, present_values, ticks_within


def _estimators() -> dict[str, Any] | None:
    """NumPy's public function would make the edges before their number could be refused."""
    return getattr(getattr(np.lib, "_histograms_impl", None), "_hist_bin_selectors", None)


def check_estimator(name: str, columns: Sequence[Column], is_weighted: bool) -> None:
    np.histogram_bin_edges([], name, weights=[] if is_weighted else None)  # For NumPy's errors.
    if any(column.placement.place not in ("cpu", "chunked") for column in columns):
        raise TypeError(f"bins={name!r} needs all values in host memory; pass a number or edges")


def estimated_bins(name: str, columns: Sequence[Column], lo: Any, hi: Any) -> int:
    pieces = [piece.ravel() for piece in present_values(columns)]
    values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    values = values.view(np.uint8) if values.dtype.kind == "b" else values
    if is_time := values.dtype.kind in "mM":
        values, (lo, hi) = values.view(np.int64), ticks_within(lo, hi, values.dtype)
    if values.size and (values.min() < lo or values.max() > hi or values.dtype.kind == "f"):
        values = values[(values >= lo) & (values <= hi)]
    if is_time:
        values, lo, hi = values.view(np.uint64) - np.uint64(lo % 2**64), 0, hi - lo
    if values.size == 0:
        return 1
    lo, hi = (lo - 0.5, hi + 0.5) if lo == hi else (lo, hi)
    if (estimators := _estimators()) is None:
        return np.histogram_bin_edges(values, name, (lo, hi)).size - 1
    is_whole = isinstance(lo, np.integer) and isinstance(hi, np.integer)
    with np.errstate(all="ignore"):
        width = estimators[name](values, (lo, hi))
        reach = int(hi) - int(lo) if is_whole else hi - lo
        if not (is_finite(width) and is_finite(reach)):  # The values' own floats have overflowed.
            wide = np.promote_types(values.dtype, np.float64).type
            size = max(abs(wide(lo)), abs(wide(hi)))
            lo, hi = lo / size, hi / size
            width, reach = estimators[name](values / size, (lo, hi)), hi - lo
        elif width and values.dtype.kind in "iu" and np.lib.NumpyVersion(np.__version__) >= "2.1.0":
            width = max(width, 1)
        count = reach / width if width else 1
        count = count if is_finite(count) else float(reach) / float(width)
    return max(math.ceil(min(float(count), 2.0**63)), 1)
