"""Runs the methods that give a result for each value, by the fast path or the general path."""

from functools import partial
from typing import Any

import numpy as np

from .._edges.binning import Binning, Binnings
from .._engines.cuda.replay import replay_or_run
from .._engines.native.fast_path import from_numpy_like, load_fast_path, viewable_column
from .._ops import SLOT_RANGE
from .._ops.index import code_starts, index_job, validate_nan
from .._ops.interp import check_enough_edges, interpolation_job, locate_job
from .._ops.lookup import index_as_lookup, lookup_job
from .._pairing.data import Data, read_data
from .._pairing.outputs import wrap_result
from .._pairing.value_tables import read_values
from .._split import run, run_elementwise


def index(binning: Binning, x: Any, dtype: Any, nan: Any, out: Any, offsets: Any = False) -> Any:
    starts = code_starts(binning, validate_nan(nan))[:-1] if offsets else None
    if (slots := load_fast_path().index(binning, x, dtype, nan, out, starts)) is not None:
        return slots
    if dtype is out is None and (column := viewable_column(x)):
        view, codes = np.asarray(x), column.placement.index_dtype
        if (slots := load_fast_path().index(binning, view, codes, nan, None, starts)) is not None:
            return from_numpy_like(slots, column)
    general_path = partial(_run_index, binning, x, dtype, nan, out, offsets)
    return replay_or_run(binning, ("index", dtype), (nan, out, offsets), (x,), general_path)


def _run_index(binning: Binning, x: Any, dtype: Any, nan: Any, out: Any, offsets: Any) -> Any:
    return index_data(*read_data(binning, x), dtype, nan, out, binning if offsets else None)


def index_data(
    binnings: Binnings,
    data: Data,
    dtype: Any = None,
    nan: Any = None,
    out: Any = None,
    offsets: Binning | None = None,
) -> Any:
    """Return the codes of data that has been read and paired."""
    job = index_job(binnings, data, dtype, nan, out, offsets)
    is_too_wide = type(job.op.missing) is int and job.op.missing not in SLOT_RANGE
    return run_elementwise(index_as_lookup(job) if is_too_wide else job, out)


def lookup(binning: Binning, x: Any, values: Any, fill: Any, out: Any) -> Any:
    if (result := load_fast_path().lookup(binning, x, values, fill, out)) is not None:
        return result
    general_path = partial(_run_lookup, binning, x, values, fill, out)
    return replay_or_run(binning, "lookup", (fill, out), (x, values), general_path)


def _run_lookup(binning: Binning, x: Any, values: Any, fill: Any, out: Any) -> Any:
    job = lookup_job(*read_data(binning, x), read_values(binning, values, 1), fill, out)
    return run_elementwise(job, out)


def interp(
    binning: Binning, x: Any, values: Any, left: Any, right: Any, fill: Any, out: Any
) -> Any:
    binning = binning.closed_left()
    if (result := load_fast_path().interp(binning, x, values, left, right, fill, out)) is not None:
        return result
    general_path = partial(_run_interp, binning, x, values, (left, right, fill), out)
    return replay_or_run(binning, "interp", (left, right, fill, out), (x, values), general_path)


def _run_interp(
    binning: Binning, x: Any, values: Any, constants: tuple[Any, Any, Any], out: Any
) -> Any:
    check_enough_edges(binning, 1)
    binned, table = read_data(binning, x), read_values(binning, values, 0)
    return run_elementwise(interpolation_job(*binned, table, *constants, out), out)


def locate(binning: Binning, x: Any) -> tuple[Any, Any]:
    check_enough_edges(binning, 2)
    job = locate_job(*read_data(binning.closed_left(), x))
    segments, fractions = run(job)
    return wrap_result(job.data, segments), wrap_result(job.data, fractions)
