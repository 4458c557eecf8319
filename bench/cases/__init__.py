"""Every case. A name is a path, and flags select cases by their names."""

from ..model import Case
from . import (
    columns,
    dropins,
    fitting,
    gpu,
    graphs,
    grids,
    images,
    index,
    jax_arrays,
    memory,
    operations,
    pytorch,
    small_calls,
    statistics,
)


def all_cases() -> list[Case]:
    modules = [index, operations, images, small_calls, dropins, statistics, columns, fitting]
    modules += [memory, pytorch, jax_arrays, graphs, grids, gpu]
    return [case for module in modules for case in module.cases()]
