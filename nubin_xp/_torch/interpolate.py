"""Interpolate."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._api import methods
from .._edges.binning import Binning
from .._ops import Missing
from .._ops.interp import blend, check_enough_edges, validate_ends
from .._ops.lookup import GatherIndices
from .base import BinsModule, binning_of, moved
from .exported import IN_GRAPH, exported_places, is_exporting, is_for_onnx
from .operators import Expected, Places, locate_operator
from .stored import from_tensor
from .tables import interp_operator


class Interpolate(BinsModule):
    """The piecewise-linear function ``bins.interp(x, values)``, with gradients to both.

    The bins are the uint8 buffer ``bins``, so torch's tools follow them and no cast rounds them.

    Parameters
    ----------
    bins : Bins, FeatureBins or their edges
        If they have names, the input may be a dict of tensors.
    values : array_like
        As for `interp`. A `nn.Parameter` is trained, and anything else becomes a buffer. With
        FeatureBins and the shape (features, edges, d), this is a piecewise-linear embedding.
    left, right, fill : scalar, optional
        As for `interp`.

    Examples
    --------
    >>> Interpolate([0, 10], torch.tensor([[0.0, 1], [2, 5]]))(torch.tensor([5.0, 99]))
    tensor([[1., 3.],
            [2., 5.]])
    """

    values: Tensor
    _beyond_edges = 0

    def __init__(
        self, bins: Any, values: Any, *, left: Any = None, right: Any = None, fill: Any = None
    ) -> None:
        super().__init__()
        binning = binning_of(bins)
        if values is None:
            raise TypeError("values must have an entry for each edge, and not be None")
        check_enough_edges(binning, 1)
        self._hold(binning, values)
        if self.values.is_complex() or (
            isinstance(values, nn.Parameter) and not values.is_floating_point()
        ):
            raise TypeError(f"values must be real floats, not {self.values.dtype}")
        if not self.values.is_floating_point():
            self.values = self.values.double()  # As the result of `interp` would be.
        self._ends = validate_ends(left, right, fill, self.values.dtype)
        self._adopt(binning, None, False, torch.device("cpu"))

    def _check(self, binning: Binning, nan: Missing | None, offsets: bool) -> None:
        check_enough_edges(binning, 1)
        super()._check(binning, nan, offsets)

    def _expectation(self, nan: Missing | None, offsets: bool) -> Expected:
        left, right, fill = self._ends
        return Expected(-1, interpolates=True, left=left, right=right, fill=fill)

    def forward(self, x: Tensor | Mapping[Any, Tensor]) -> Tensor:
        if (tensors := self._graph_inputs(x)) is None:
            binning, (left, right, fill) = from_tensor(self._buffers["bins"]).binning, self._ends
            return methods.interp(binning, x, self.values, left, right, fill, None)
        is_dict, dtype = tensors[0] is not x, self.values.dtype
        if self._is_one_operator(tensors):
            expected = self._for_dict if is_dict else self._for_tensor
            return interp_operator(tensors, self.bins, self.values, expected)
        real = torch.float64 if dtype == torch.float64 else torch.float32
        slots, fractions, sizes = self._places(tensors, is_dict, real, 1)
        table, starts, entry = self._flat_values(slots.device)
        indices = GatherIndices(starts, sizes, slots, fractions, *self._ends)
        y = blend(table.to(real), indices, IN_GRAPH).to(dtype).reshape((*slots.shape, *entry))  # type: ignore[attr-defined]
        axis = -1 if is_dict else self._expected.axis
        return y if axis == -1 else y.movedim(slots.ndim - 1, axis % slots.ndim)

    def locate(self, x: Tensor | Mapping[Any, Tensor]) -> tuple[Tensor, Tensor]:
        """``bins.locate(x)``: each value's segment, and its place there from 0 to 1."""
        if (tensors := self._graph_inputs(x)) is None:
            return methods.locate(from_tensor(self._buffers["bins"]).binning, x)
        is_narrow = all(t.is_floating_point() and t.dtype.itemsize <= 4 for t in tensors)
        real = torch.float32 if is_narrow or tensors[0].device.type == "mps" else torch.float64
        slots, fractions, sizes = self._places(tensors, tensors[0] is not x, real, 2)
        segments = torch.minimum(slots - 1, sizes - 2).clamp(min=0)
        fractions = torch.where(slots < 0, math.nan, torch.where(fractions > 1, 1, fractions))
        axis = self._expected.axis if tensors[0] is x else -1
        return moved(segments, -1, axis), moved(fractions, -1, axis)

    def _places(
        self, tensors: list[Tensor], is_dict: bool, real: torch.dtype, least: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The slots, the fractions and the numbers of edges, with any features on the last axis."""
        if not is_dict:
            tensors = [moved(tensors[0], self._expected.axis, -1)]
        if not is_exporting():
            expected = self._for_dict if is_dict else self._for_tensor
            plain = [tensor.detach() for tensor in tensors]
            places = Places(*locate_operator(plain, self.bins, real, least, expected))
        elif is_dict:
            by_feature = [
                exported_places(self._source_id, x, self.bins, i, real, least)
                for i, x in enumerate(tensors)
            ]
            places = Places(*[torch.stack(parts, -1) for parts in zip(*by_feature, strict=True)])
        else:
            places = exported_places(self._source_id, tensors[0], self.bins, None, real, least)
        fractions = places.fractions
        if any(tensor.is_floating_point() for tensor in tensors) and not is_for_onnx():
            reals = [tensor.to(real) for tensor in tensors]
            x = torch.stack(reals, -1) if is_dict else reals[0]
            x = torch.where((places.rates > 0) & x.isfinite(), x, 0)
            fractions = fractions + (x - x.detach()) * places.rates  # Zeros, with the gradient.
        return places.slots, fractions, places.n_edges
