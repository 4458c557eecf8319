"""The kernels on one small, bare array, with no job, since making one would be most of the call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays.dtypes import DType, describe
from ..._arrays.placement import HOST
from ..._arrays.typing import HostArray
from ..._jobs.reductions import count_for
from ..._prepare.binning import form_of
from .loading import kernels
from .locators import aligned, knots_for

SMALL = 2**17  # Values. Fewer than this get one thread, one part and no huge pages in any case.
_INTP, _FLOAT64 = np.dtype(np.intp), np.dtype(np.float64)
_TOTALS = {family: np.dtype(f"{family}64") for family in ("int", "uint", "float")}


class BorrowedEdges:
    """For 1-D edges of one dtype that serve one call where they lie, and values of another.

    The first two methods take any buffers, and the others NumPy arrays.
    """

    def __init__(
        self, edges: DType, fields: tuple[int, ...], x: DType, repays: Callable[[int, int], bool]
    ) -> None:
        self._module, self._fields, self._x, self._repays = kernels(), fields, x, repays
        self._form = form_of(frozenset([edges]), False, True)

    def order(self, edges: object) -> int:
        return self._module.order_of(edges, self._fields[0])

    def locator(self, edges: object, n_values: int, is_left: bool, is_last_left: bool) -> Any:
        """With no `n_values`, it builds no table. The edges may be in any order, or end in NaN."""
        features, code = ((edges, *self._fields),), self._x.stored_code
        return self._module.Locator(features, code, False, is_left, is_last_left, 0, n_values)

    def _column(self, edges: HostArray, x: HostArray, is_left: bool, is_last_left: bool) -> Any:
        n_values = x.size or 1 if self._repays(x.size, edges.size) else 0
        return ((self.locator(edges, n_values, is_left, is_last_left), x, None),)

    def ranks(self, edges: HostArray, x: HostArray, is_left: bool) -> Any:
        out = np.empty(x.shape, _INTP)
        self._module.index(self._column(edges, x, is_left, is_left), False, out, None, None, 1)
        return out if x.ndim else out[()]

    def histogram(self, edges: HostArray, x: HostArray, weights: HostArray | None) -> HostArray:
        family, operand = "int", None
        if weights is not None:
            dtype = describe(weights.dtype)
            family, operand = count_for(dtype, HOST).family, (weights, dtype.stored_code, None)
        totals = np.zeros(edges.size + 1, _TOTALS[family])
        self._module.count(self._column(edges, x, True, False), operand, 0, totals, 1)
        return totals[1:-1]

    def curve(
        self,
        edges: HostArray,
        x: HostArray,
        values: HostArray,
        left: float | None,
        right: float | None,
    ) -> Any:
        """None if the kernel cannot subtract such values from such edges."""
        knots = knots_for((edges,), self._form, self._x)
        if knots is None:
            return None
        column, out = self._column(edges, x, True, True), np.empty(x.shape, _FLOAT64)
        values = aligned(values, _FLOAT64)
        self._module.interpolate(
            column, out, knots[0], knots[1], values, None, left, right, np.nan, 1
        )
        return out if x.ndim else out[()]
