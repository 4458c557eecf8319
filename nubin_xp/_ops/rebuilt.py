"""A job without its arrays, for a library that hands them back: to a compiled function, say."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._arrays import Array
from .._config import Settings
from .._edges.binning import Binnings
from .._inputs.column import Column
from .._pairing.data import Data
from .job import Job

_OPERANDS = "weights", "values"


def arrays_of(job: Job[Any]) -> list[Array]:
    """Those of its columns, and then those of its sink."""
    return [column.values for column in (*job.columns, *job.op.operands())]


def with_operands(op: Any, change: Callable[[Column], Column]) -> Any:
    names = [name for name in _OPERANDS if getattr(op, name, None)]
    return op._replace(**{name: change(getattr(op, name)) for name in names}) if names else op


def _emptied(column: Column) -> Column:
    return Column(None, column.spec, column.mask)  # type: ignore[arg-type]


class Template(NamedTuple):
    binnings: Binnings
    columns: tuple[Column, ...]
    is_frame: bool
    op: Any
    settings: Settings

    @classmethod
    def of(cls, job: Job[Any]) -> "Template":
        columns, op = tuple(map(_emptied, job.columns)), with_operands(job.op, _emptied)
        return cls(job.binnings, columns, job.data.is_frame, op, job.settings)

    def job(self, arrays: Sequence[Array]) -> Job[Any]:
        """For arrays in the order of `arrays_of`."""
        remaining = iter(arrays)

        def filled(column: Column) -> Column:
            return Column(next(remaining), column.spec, column.mask)

        data = Data(list(map(filled, self.columns)), is_frame=self.is_frame)
        return Job(self.binnings, data, with_operands(self.op, filled), None, self.settings)
