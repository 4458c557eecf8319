"""Missing values in a job whose result has no room for them: they raise, or are masked."""

from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.placement import to_host
from .._inputs.column import Column, host_column
from . import Job, Route


def reject_missing(job: Job[Any]) -> None:
    """Raise for a missing value that has been found."""
    raise ValueError(f"x has a missing value, but {job.missing_error}")


def run_unless_missing(route: Route, job: Job[Any]) -> Any:
    """Look for missing values, and run the job only if it has none."""
    for column in job.columns:
        if column.mask is not None and column.mask.any():
            reject_missing(job)
        if column.dtype.kind not in "fmM":
            continue
        if (has_missing := look_for_nan(column)) is None:
            raise ValueError(
                "x is on a device or traced, where we cannot look for a missing value, and "
                f"{job.missing_error}"
            )
        if has_missing:
            reject_missing(job)
    return route(job.with_operation(job.op._replace(missing_error=None), job.out))


def look_for_nan(column: Column) -> bool | None:
    """Tell whether there is a NaN or NaT, or give None if a look would wait or break a graph."""
    library = column.placement.library
    if not column.placement.is_on_cpu:
        peek = library.peek_for_nan
        return peek(column.values) if peek and column.placement.is_traced else None
    if 0 in column.shape:
        return False
    if column.dtype.itemsize > 2 or not library.has_bit_view():
        # NaN and NaT win a maximum, which needs no temporary array.
        return bool(np.isnan(library.to_host(column.values).max()))
    # In 16-bit floats, NumPy finds it far sooner by the bits.
    infinity = 0x7C00 if column.dtype.name == "float16" else 0x7F80
    bits = to_host(library.signed_bits(library.detach(column.values)))
    signed = bits.view(bits.dtype.newbyteorder()) if column.dtype.swapped else bits
    unsigned = signed.view(signed.dtype.str.replace("i", "u"))
    return bool(signed.max() > infinity or unsigned.max() > 0x8000 | infinity)


def mask_missing(job: Job[Any]) -> Job[Any]:
    """Mask every missing value if the result is a masked array, so that none needs to raise."""
    if job.missing_error is None or not job.placement.is_host:
        return job
    if not any(column.metadata.result == "masked" for column in job.columns):
        return job
    data = job.data.with_columns([_with_nan_masked(c.to_one_array()) for c in job.columns])
    return Job(job.binnings, data, job.op._replace(missing_error=None), job.out, job.settings)


def _with_nan_masked(column: Column) -> Column:
    values: HostArray = np.asarray(column.values)
    mask = values != values if column.mask is None else column.mask | (values != values)
    return host_column(values, np.asarray(mask), column.metadata._replace(result="masked"))
