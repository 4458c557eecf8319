"""Each operation checks its arguments, gives the job its sink, and has it executed."""

import functools
import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays.dtypes import DType, any_dtype, as_integer, describe, integer_range
from .._arrays.placement import Placement
from .._arrays.typing import HostArray, LibraryDType
from .._config import settings
from .._inputs.column import Column, host_column
from .._jobs.job import SLOT_RANGE, Index, Interpolate, Job, Lookup, Missing, Reduce
from .._jobs.reductions import State, Statistics, count_for, statistics_for
from .._prepare.binning import Binning
from .columns import read_operand
from .results import check_apart_from_values, take_out, wrap_result, wrap_state
from .routes import check_dtypes, execute
from .values import Values, checked_fill, values_at


def index(
    job: Job, dtype: Any = None, nan: Any = None, out: Any = None, offsets: Binning | None = None
) -> Any:
    """`offsets` is the binning whose features' codes are to follow one another."""
    if nan is not None and type(nan) is not int:
        nan = checked_nan(nan)
    if out is not None:
        take_out(job, out)
        if dtype is not None and describe(any_dtype(dtype)).name != describe(out.dtype).name:
            raise ValueError(f"dtype is {dtype}, but out has dtype {out.dtype}")
    named = out.dtype if out is not None else dtype if dtype is None else any_dtype(dtype)
    sink, most = _index_sink(job.specs[0].placement, named, nan, "dtype" if out is None else "out")
    last_code = job.width - (nan != "own")
    if offsets is not None:
        starts = code_starts(offsets, nan)
        sink, last_code = Index(sink.dtype, nan, starts[:-1]), int(starts[-1]) - 1
    if last_code > most:
        check_holds_codes(describe(sink.dtype), last_code, nan, "dtype" if out is None else "out")
    job.sink, job.settings = sink, settings()
    if type(nan) is int and nan not in SLOT_RANGE:  # So wide a code is looked up.
        host = describe(sink.dtype).host
        slots = values_at(job.placement, host_column(np.arange(job.width, dtype=host)), sink.dtype)
        job.sink = Lookup(slots, None, np.array(nan, host))
    return wrap_result(job, execute(job), out)


def checked_nan(nan: Any) -> Missing:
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


@functools.lru_cache(maxsize=512)
def _index_sink(
    placement: Placement, dtype: LibraryDType, nan: Missing, argument: str
) -> tuple[Index, int]:
    """The sink, and the greatest code that it can write."""
    described = describe(placement.index_dtype if dtype is None else dtype)
    check_holds_codes(described, 0, nan, argument)
    if argument == "dtype" and not (placement.is_host and isinstance(dtype, np.dtype)):
        dtype = placement.dtype(described.name)
        if dtype is None:
            raise ValueError(f"dtype {described.name} is not available in {placement.library.name}")
    return Index(dtype, nan), min(integer_range(described.host)[1], SLOT_RANGE[-1])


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


def lookup(job: Job, values: Values, fill: Any = None, out: Any = None) -> Any:
    if out is not None:
        take_out(job, out)
        check_apart_from_values(out, values.given)
    table = values_at(job.specs[0].placement, values.flat, None if out is None else out.dtype)
    fill = None if fill is None else checked_fill(fill, table.spec.dtype)
    job.sink, job.settings = Lookup(table, values.starts, fill), settings()
    return wrap_result(job, execute(job), out)


def interpolate(
    job: Job, values: Values, left: Any, right: Any, fill: Any, out: Any, dtype: LibraryDType = None
) -> Any:
    """The job's binnings are closed on the left. `dtype` overrides that of the values."""
    placement, table = job.specs[0].placement, values.flat
    if table.spec.dtype.kind == "c":
        raise TypeError(f"values must be real numbers, not {table.spec.dtype.name}")
    if out is not None:
        take_out(job, out)
        check_apart_from_values(out, values.given)
        if describe(dtype := out.dtype).kind != "f":
            raise TypeError(f"out must be of a float dtype, not {describe(dtype).name}")
    table = values_at(placement, table, None)
    if dtype is None:
        dtype = (
            table.spec.library_dtype if table.spec.dtype.kind == "f" else placement.widest("float")
        )
    missing = _real(fill, dtype, "fill")
    missing = math.nan if missing is None else missing
    ends = _real(left, dtype, "left"), _real(right, dtype, "right"), missing
    has_gradient = False
    if not placement.is_host:
        has_gradient = any(
            placement.library.carries_gradient(c.values) for c in (table, *job.columns)
        )
    job.sink = Interpolate(table, values.starts, dtype, ends, has_gradient)
    job.settings = settings()
    return wrap_result(job, execute(job), out)


def _real(number: Any, dtype: LibraryDType, argument: str) -> float | None:
    return None if number is None else checked_fill(number, describe(dtype), argument).item()


def count(job: Job, weights: Any = None, axis: Any = None, *, by_feature: bool = False) -> Any:
    operand = None if weights is None else read_operand(job, weights, "weights")
    return count_with(job, operand, _kept_axes(job, axis, by_feature))


def count_with(job: Job, weights: Column | None, kept: tuple[int, ...] = ()) -> Any:
    placement = job.specs[0].placement
    job.sink = Reduce(count_for(weights and weights.spec.dtype, placement), weights, None, kept)
    job.settings = settings()
    return wrap_state(job, execute(job))["total"]


def summarize(
    job: Job, values: Any, weights: Any, axis: Any, *, by_feature: bool = False
) -> tuple[Statistics, State]:
    operands: list[Column | None] = [
        None if each is None else read_operand(job, each, argument)
        for each, argument in ((weights, "weights"), (values, "values"))
    ]
    reduction = statistics_for(weights is not None, values is not None)
    job.sink = Reduce(reduction, operands[0], operands[1], _kept_axes(job, axis, by_feature))
    job.settings = settings()
    return reduction, wrap_state(job, execute(job))


def _kept_axes(job: Job, axis: Any, by_feature: bool) -> tuple[int, ...]:
    """The axes that are not counted over."""
    if axis is None:
        return (len(job.shape) - 1,) if by_feature else ()
    check_dtypes(job)
    named = [as_integer(each, "axis") for each in (axis if isinstance(axis, tuple) else [axis])]
    counted = normalize_axis_tuple(named, len(job.shape), "axis")
    return tuple(each for each in range(len(job.shape)) if each not in counted)
