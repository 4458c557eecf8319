"""Every case. A name is a path, and flags select cases by their names."""

from ..model import Case
from . import (
    columns,
    dropins,
    fitting,
    gpu,
    index,
    layers,
    operations,
    parts,
    pytorch,
    small_calls,
    statistics,
    training,
)


def all_cases() -> list[Case]:
    modules = [index, operations, small_calls, dropins, columns, parts, statistics, layers]
    modules += [fitting, pytorch, training, gpu]
    return [case for module in modules for case in module.cases()]
