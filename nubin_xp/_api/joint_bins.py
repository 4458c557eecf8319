"""The class JointBins: a grid of slots over several coordinates."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

import numpy as np

from .._arrays.tracing import intercept_tracing
from .._edges import json_form, storage
from .._edges.binning import Binning
from .._edges.checks import MAX_EDGES
from .._ops.lookup import lookup_job
from .._pairing.data import check_joint_size, read_points
from .._pairing.value_tables import read_grid_values
from .._split import run_elementwise
from . import BinsBase, totals
from .bins import Bins
from .methods import index_data
from .summary import Summary, Which
from .typed import Axis, Dim, Own, for_each_slot, for_each_value, summarizes


class JointBins(BinsBase):
    """Bins along each of D axes, whose slots combine into a grid. Immutable and picklable.

    The data is a tuple of D arrays, which broadcast and may differ in dtype; an array with D on
    its last axis; or a data frame of D columns. A point is missing if any coordinate is.

    Parameters
    ----------
    axes : sequence
        A Bins, or its edges, for each axis.

    Examples
    --------
    >>> nb.JointBins([[0], [10, 20]]).count(([-1, 1, 1], [15, 25, 25]))
    array([[0, 1, 0],
           [0, 0, 2]])
    """

    _is_joint = True

    @intercept_tracing
    def __init__(self, axes: Iterable[Any]) -> None:
        if isinstance(axes, (str, bytes, Mapping)) or not np.iterable(axes):
            raise TypeError(f"axes must be a sequence of Bins or edges, not {type(axes).__name__}")
        axes = list(axes)
        check_joint_size([_n_slots(axis) for axis in axes])  # Before any edges are copied.
        self._set_binnings(*[_as_bins(axis, f"axes[{i}]")._binning for i, axis in enumerate(axes)])

    def _set_binnings(self, *binnings: Binning) -> None:
        if not binnings:
            raise ValueError("axes must have at least one entry")
        check_joint_size([binning.width for binning in binnings])
        super()._set_binnings(*binnings)

    @property
    def axes(self) -> tuple[Bins, ...]:
        """The Bins of each axis."""
        return tuple(map(Bins._from_binning, self._binnings))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of slots along each axis."""
        return tuple(binning.width for binning in self._binnings)

    @for_each_value
    def index(
        self,
        x: Any,
        /,
        *,
        dtype: Any = None,
        nan: int | Literal["own", "last"] | None = None,
        out: Any = None,
    ) -> Any:
        """Return the flat slot of each point, in C order. The options are those of `Bins.index`.

        A missing point's own code is the number of slots. With ``nan="last"``, a missing coordinate
        takes its axis's last slot.
        """
        return index_data(*read_points(self._binnings, x), dtype, nan, out)

    @for_each_value
    def lookup(self, x: Any, values: Any, /, *, fill: Any = None, out: Any = None) -> Any:
        """Return each point's entry of `values`, whose first axes have this `shape`."""
        binned = read_points(self._binnings, x)
        return run_elementwise(
            lookup_job(*binned, read_grid_values(self.shape, values), fill, out), out
        )

    @for_each_slot
    def count(
        self,
        x: Any,
        /,
        *,
        weights: Any = None,
        axis: Axis = None,
        nan: Own = None,
        add_to: Any = None,
        dim: Dim = None,
    ) -> Any:
        """Count as `Bins.count` does, with the slots on the last D axes. It takes no `nan`."""
        return totals.count(self, x, weights, axis, nan, add_to, dim)

    @summarizes
    def summarize(
        self,
        x: Any,
        values: Any = None,
        /,
        *,
        weights: Any = None,
        axis: Axis = None,
        which: Which = None,
        nan: Own = None,
        dim: Dim = None,
    ) -> Summary[Any]:
        """Summarize as `Bins.summarize` does, with fields in the shape that `count` gives."""
        return totals.summarize(self, x, values, weights, axis, which, nan, dim)

    @for_each_slot
    def quantile(
        self, x: Any, values: Any, q: Any, /, *, axis: Axis = None, dim: Dim = None
    ) -> Any:
        """Compute quantiles as `Bins.quantile` does, with the slots on the last D axes."""
        return totals.quantile(self, x, values, q, axis, dim)

    def to_json(self) -> str:
        """Write the edges and options of each axis as strict JSON."""
        return json_form.to_json("JointBins", self._binnings)

    @classmethod
    @intercept_tracing
    def from_json(cls, text: str | bytes) -> Self:
        """Read the bins that `to_json` wrote. Any other text raises ValueError."""
        return cls(map(Bins._from_binning, json_form.from_json("JointBins", text)))

    def __repr__(self) -> str:
        return f"JointBins([{', '.join(map(repr, self.axes))}])"

    def __getstate__(self) -> dict[str, Any]:
        return storage.axes_to_state(self._binnings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        binnings = storage.axes_from_state(state)
        if any(binning.per_feature for binning in binnings):
            raise storage.damaged_error("Bins and FeatureBins are mixed up")
        self._set_binnings(*binnings)


def _n_slots(axis: Any) -> int:
    """Return the slots of an axis, or 1 if that cannot be told without reading its edges."""
    if isinstance(axis, Bins):
        return axis.n_slots
    try:
        return len(axis) + 1 if len(axis) <= MAX_EDGES else 1  # Longer ones are refused by name.
    except (TypeError, ValueError, OverflowError):
        return 1


def _as_bins(axis: Any, argument: str) -> Bins:
    if isinstance(axis, Bins):
        return axis
    if isinstance(axis, BinsBase):
        raise TypeError(f"{argument} must be a Bins or edges, not a {type(axis).__name__}")
    try:
        return Bins(axis)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{argument}: {error}") from None
