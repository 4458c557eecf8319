"""The slot of each value, as an integer code."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray, LibraryDType
from .._arrays.dtypes import DType, as_integer, describe, integer_range, parse_dtype
from .._arrays.placement import Placement
from .._edges.binning import Binning, Binnings
from .._inputs.column import Column
from .._pairing.data import Data
from .._pairing.outputs import validate_out
from . import SLOT_RANGE, Job, Missing, Primitives, width_of
from .blocks import Block, make_slot_finder, map_blocks, place_starts


class Index(NamedTuple):
    """Writes each slot, plus the start of its feature's codes."""

    dtype: LibraryDType
    missing: Missing
    starts: HostArray | None = None
    missing_error: str | None = None

    @property
    def is_differentiable_in_x(self) -> bool:
        return False

    def operands(self) -> list[Column]:
        return []

    def compute(self, job: "Job[Index]", primitives: Primitives) -> Array:
        xp, starts = job.placement.xp, place_starts(job, self.starts)
        slots = make_slot_finder(job, primitives.finder, self.missing)

        def codes(block: Block) -> Array:
            found = slots(block) if starts is None else slots(block) + starts
            is_cast_when_written = job.out is not None and job.placement.is_host
            return found if is_cast_when_written else xp.astype(found, self.dtype, copy=False)

        return map_blocks(job, codes, primitives.block_size)


def index_job(
    binnings: Binnings,
    data: Data,
    dtype: Any = None,
    nan: Any = None,
    out: Any = None,
    offsets: Binning | None = None,
) -> Job[Index]:
    """Check the options of `index`. `offsets` has the features whose codes follow one another."""
    nan, target, width = validate_nan(nan), validate_out(data, out), width_of(binnings, data)
    dtype = _index_dtype(data.placement, dtype, out)
    starts, last_code = None, width - (nan != "own")
    if offsets is not None:
        starts = code_starts(offsets, nan)
        starts, last_code = starts[:-1], int(starts[-1]) - 1
    check_holds_codes(describe(dtype), last_code, nan, "dtype" if out is None else "out")
    missing, error = resolve_nan(nan, describe(dtype), width, offsets is not None)
    return Job(binnings, data, Index(dtype, missing, starts, error), target)


def resolve_nan(
    nan: Missing | None, dtype: DType, width: int, has_offsets: bool
) -> tuple[Missing, str | None]:
    """Return the code of a missing value, and the error to raise for one if it can have none."""
    if nan is not None:
        return nan, None
    last = 'nan="last" to put it in the last slot'
    if has_offsets:
        return "last", f'offsets=True leaves no code for it; pass nan="own" to add one, or {last}'
    if width in SLOT_RANGE and width <= integer_range(dtype.host)[1]:
        return "own", None
    return "last", (
        f"the {width} slots leave no code for it in {dtype.name}; pass a wider dtype, an integer "
        f"as nan, or {last}"
    )


def validate_nan(nan: Any) -> Missing | None:
    if isinstance(nan, str):
        if nan not in ("own", "last"):
            raise ValueError(f"nan must be an integer, 'own' or 'last', not {nan!r}")
        return "own" if nan == "own" else "last"
    return None if nan is None else as_integer(nan, "nan")


def code_starts(binning: Binning, nan: Missing | None) -> HostArray:
    """Return the first code of each feature under `offsets=True`, and the number of codes."""
    return binning.starts(1 + count_missing_codes(nan))


def count_missing_codes(nan: Missing | None) -> int:
    """Return how many codes each feature has for missing values under `offsets=True`."""
    if isinstance(nan, int):
        raise ValueError(f"offsets=True takes nan=None, 'own' or 'last', not nan={nan}")
    return 1 if nan == "own" else 0


def _index_dtype(placement: Placement, dtype: Any, out: Any) -> LibraryDType:
    if dtype is None:
        return placement.index_dtype if out is None else out.dtype
    given = parse_dtype(dtype)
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


def check_holds_codes(dtype: DType, last_code: int, nan: Missing | None, argument: str) -> None:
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
