"""What the drop-ins share: reading their arguments, and handing to NumPy what they cannot read."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._arrays.numpy import NUMPY
from .._arrays.placement import HOST, ArraySpec, Function, library_of, untraced
from .._calls.columns import in_one_shape, moved, on_one_device
from .._inputs.column import MASKED, Column, Frame, UnreadableError, host_column, unreadable
from .._inputs.metadata import check_meaning, in_unit_of, meaning_of
from .._inputs.readers import on_host, read, read_array, unwrapped
from .._jobs.job import Job
from .._prepare.binning import Binning
from .._prepare.edges import check_length, check_unmasked


def drop_in(function: Function) -> Function:
    """Strings, complex numbers, Decimals and the like go to the namesake, as they were passed."""
    numpy_function: Callable[..., Any] = getattr(np, function.__name__)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except UnreadableError as error:
            for each in *args, *kwargs.values():
                if (library := library_of(each)) and library is not NUMPY:
                    message = f"{error}; {function.__name__} takes that with NumPy only"
                    raise TypeError(f"{message}, not with {library.name}") from None
        return numpy_function(*args, **kwargs)

    return untraced(cast(Function, wrapper))


class Data:
    """The values of a drop-in: one column, or those of a table side by side."""

    __slots__ = ("columns", "is_table", "shape", "specs")

    def __init__(self, value: Any, argument: str) -> None:
        data = read(value, argument)
        self.columns: tuple[Column, ...]
        self.specs: tuple[ArraySpec, ...]
        self.is_table = type(data) is Frame and bool(data.columns)
        if type(data) is Column:
            self.columns, self.specs, self.shape = (data,), (data.spec,), data.values.shape
            return
        assert isinstance(data, Frame)
        if data.is_mapping:
            raise unreadable(argument, "a mapping", "pass an array")
        columns = data.readable() or (host_column(np.empty((data.n_rows, 0))),)
        joined, shape = in_one_shape(on_one_device(columns), broadcast=False)
        self.columns, self.specs = tuple(joined), tuple([each.spec for each in joined])
        self.shape = (*shape, len(columns)) if self.is_table else shape

    def job(self, binning: Binning) -> Job:
        if self.is_table:
            return Job((binning,) * len(self.columns), self.columns, self.shape, True)
        return Job((binning,), self.columns, self.shape)

    def replace(self, column: Column) -> None:
        self.columns, self.specs = (column,), (column.spec,)


def unwrapped_edges(value: Any, argument: str) -> Any:
    if type(value) is range:
        check_length(value, argument)
    edges = unwrapped(value, argument)
    if type(edges) is Column and edges.metadata == MASKED and edges.spec.placement is HOST:
        check_unmasked(edges, argument)
        return edges.values
    return edges


def read_edges(value: Any, argument: str) -> Column:
    value = unwrapped_edges(value, argument)
    edges = read_array(value, argument)
    if edges.mask is not None:
        check_unmasked(edges, argument)
    if edges.spec.dtype.swapped or edges.spec.placement.place == "lazy":
        return on_host(edges, argument)
    return edges


def reconciled(edges: Column, x: Data, argument: str, *, in_edges_unit: bool = False) -> Column:
    """Checks the zones, and brings both into one unit: that of the namesake's first argument."""
    if in_edges_unit and not x.is_table:
        x.replace(in_unit_of(x.columns[0], edges))
    else:
        edges = in_unit_of(edges, x.columns[0])
    for column in x.columns:
        check_meaning(meaning_of(edges), column, argument)
    return edges


def have_meaning(edges: Column, x: Data) -> bool:
    return x.is_table or edges.metadata is not None or x.columns[0].metadata is not None


def beside_traced(first: Column, second: Column, names: tuple[str, str]) -> tuple[Column, Column]:
    """Both at the site of the first, with no value rounded on the way."""
    placement = first.spec.placement
    with placement.context():
        if second.mask is not None:
            raise TypeError(f"{names[1]} is masked, which a traced call cannot follow")
        return first, moved(second, placement, names[1], exactly=True)


def with_unit(array: Any, like: Column | None, exponent: int = 1) -> Any:
    unit = like and like.metadata and like.metadata.unit
    return unit.attach(array, unit.own if exponent == 1 else unit.own**exponent) if unit else array
