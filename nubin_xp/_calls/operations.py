"""Results for each value: each operation checks its arguments, makes a job, and has it executed."""

import math
from typing import Any

import numpy as np

from .._arrays import Array, HostArray, LibraryDType
from .._arrays.dtypes import DType, any_dtype, as_integer, describe, integer_range
from .._arrays.placement import Placement
from .._edges.binning import Binning, Binnings
from .._inputs.column import host_column
from .._ops.job import SLOT_RANGE, Job, width_of
from .._ops.maps import Fraction, Index, Interpolate, Lookup, MapOperation, Missing
from .._pairing.data import Data
from .._pairing.value_tables import Values, move_table, validate_entry, validate_fill
from .entries import checked_out_of_entries, entry_shape, wrap_entries
from .gradients import run_with_autograd
from .results import check_apart_from_values, validate_out, wrap_result


def index(
    binnings: Binnings,
    data: Data,
    dtype: Any = None,
    nan: Any = None,
    out: Any = None,
    offsets: Binning | None = None,
) -> Any:
    """`offsets` is the binning whose features' codes are to follow one another."""
    nan, target, width = validate_nan(nan), validate_out(data, out), width_of(binnings, data)
    dtype = _index_dtype(data.placement, dtype, out)
    starts, last_code = None, width - (nan != "own")
    if offsets is not None:
        starts = code_starts(offsets, nan)
        starts, last_code = starts[:-1], int(starts[-1]) - 1
    check_holds_codes(describe(dtype), last_code, nan, "dtype" if out is None else "out")
    op: MapOperation = Index(dtype, nan, starts)
    if type(nan) is int and nan not in SLOT_RANGE:  # So wide a code is looked up.
        host = describe(dtype).host
        slots = move_table(data.placement, host_column(np.arange(width, dtype=host)), dtype)
        op = Lookup(slots, None, np.array(nan, host))
    return result_of(Job(binnings, data, op, target), out)


def result_of(job: Job[MapOperation], out: Any = None) -> Any:
    """As the caller expects it, and in `out` if that is given."""
    if entry_shape(job):
        return wrap_entries(job.data, run_with_autograd(job), out)
    return wrap_result(job.data, run_with_autograd(job), out, is_written=job.out is not None)


def _checked_out(data: Data, values: Values, out: Any) -> Array | None:
    if out is None:
        return None
    entry = values.flat.shape[1:]
    target = checked_out_of_entries(data, out, entry) if entry else validate_out(data, out)
    check_apart_from_values(out, values.given)
    return target


def validate_nan(nan: Any) -> Missing:
    if isinstance(nan, str):
        if nan != "own":
            raise ValueError(f"nan must be an integer or 'own', not {nan!r}")
        return "own"
    return None if nan is None else as_integer(nan, "nan")


def code_starts(binning: Binning, nan: Missing) -> HostArray:
    """The first code of each feature under `offsets=True`, and the number of codes."""
    if nan not in (None, "own"):
        raise ValueError(f"offsets=True takes nan=None or 'own', not nan={nan}")
    return binning.starts(1 if nan is None else 2)


def _index_dtype(placement: Placement, dtype: Any, out: Any) -> LibraryDType:
    if dtype is None:
        return placement.index_dtype if out is None else out.dtype
    given = any_dtype(dtype)
    name = describe(given).name
    if out is not None:
        if name != describe(out.dtype).name:
            raise ValueError(f"dtype is {dtype}, but out has dtype {out.dtype}")
        return out.dtype
    check_holds_codes(describe(given), 0, None, "dtype")
    if placement.is_host and isinstance(given, np.dtype):
        return given
    if (available := placement.dtype(name)) is None:
        raise ValueError(f"dtype {name} is not available in {placement.library.name}")
    return available


def check_holds_codes(dtype: DType, last_code: int, nan: Missing, argument: str) -> None:
    if dtype.kind not in "iu":
        raise TypeError(f"{argument} must be of an integer dtype, not {dtype.name}")
    if last_code not in SLOT_RANGE and last_code > 0:
        raise ValueError(f"there would be {last_code + 1} codes, and the limit is 2**31")
    least, most = integer_range(dtype.host)
    subject = "dtype" if argument == "dtype" else f"{argument} of dtype"
    if last_code > most:
        wide_enough = "int16" if last_code < 2**15 else "int32"
        raise ValueError(
            f"{subject} {dtype.name} cannot hold slot {last_code}; use {wide_enough} or wider"
        )
    if isinstance(nan, int) and not least <= nan <= most:
        raise ValueError(f"{subject} {dtype.name} cannot hold nan={nan}")


def lookup(
    binnings: Binnings, data: Data, values: Values, fill: Any = None, out: Any = None
) -> Any:
    return result_of(lookup_job(binnings, data, values, fill, out), out)


def lookup_job(
    binnings: Binnings, data: Data, values: Values, fill: Any = None, out: Any = None
) -> Job[Lookup]:
    target = _checked_out(data, values, out)
    table = move_table(data.placement, values.flat, None if out is None else out.dtype)
    fill = None if fill is None else validate_entry(fill, table)
    return Job(binnings, data, Lookup(table, values.starts, fill), target)


def interpolation_job(
    binnings: Binnings,
    data: Data,
    values: Values,
    left: Any = None,
    right: Any = None,
    fill: Any = None,
    out: Any = None,
    dtype: LibraryDType = None,
) -> Job[Interpolate]:
    """The binnings are closed on the left. `dtype` overrides that of the values."""
    if values.flat.dtype.kind == "c":
        raise TypeError(f"values must be real numbers, not {values.flat.dtype.name}")
    target = _checked_out(data, values, out)
    if out is not None and describe(dtype := out.dtype).kind != "f":
        raise TypeError(f"out must be of a float dtype, not {describe(dtype).name}")
    table = move_table(data.placement, values.flat, None)
    if dtype is None:
        is_float = table.dtype.kind == "f"
        dtype = table.spec.library_dtype if is_float else data.placement.widest("float")
    op = Interpolate(table, values.starts, dtype, *validate_ends(left, right, fill, dtype))
    return Job(binnings, data, op, target)


def locate(binnings: Binnings, data: Data) -> tuple[Any, Any]:
    """The binnings are closed on the left, and have two edges or more."""
    inner = tuple([binning.cached(_inner) for binning in binnings])
    fractions = result_of(Job(binnings, data, Fraction(_fraction_dtype(data))))
    return result_of(Job(inner, data, Index(data.placement.index_dtype, 0))), fractions


def _inner(binning: Binning) -> Binning:
    """Without the two outermost edges, so that its slots are the segments."""
    edges = [feature[1:-1] for feature in binning.edges]
    return Binning(edges, per_feature=binning.per_feature, n_values=binning.n_values)


def _fraction_dtype(data: Data) -> LibraryDType:
    is_narrow = all(spec.dtype.kind == "f" and spec.dtype.itemsize <= 4 for spec in data.specs)
    return data.placement.dtype("float32") if is_narrow else data.placement.widest("float")


def validate_ends(
    left: Any, right: Any, fill: Any, dtype: LibraryDType
) -> tuple[float | None, float | None, float]:
    def real(number: Any, argument: str) -> float | None:
        return None if number is None else validate_fill(number, describe(dtype), argument).item()

    missing = real(fill, "fill")
    return real(left, "left"), real(right, "right"), math.nan if missing is None else missing
