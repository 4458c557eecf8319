"""No table: the library's own binary search, over our exact thresholds."""

import sys

from .._libraries import Array, index_dtype
from .base import Call, Engine, Locate
from .compare import Rows, comparable, finish, place_rows, prepared_on_device, widened


def searches_all_features(call: Call) -> bool:
    """Whether one search covers x. Only torch searches many rows of thresholds at once."""
    return call.library.name == "torch" or not call.binning.per_feature


class Search(Engine):
    def slots(self, call: Call, nan: int | None) -> Locate:
        def build() -> Rows:
            return place_rows(call, call.binning.thresholds(call.dtype.compared), 1)

        rows, xp = prepared_on_device(call, "search", build), call.library.xp
        dtype = index_dtype(call.library, call.device)

        def locate(x: Array) -> Array:
            wide = widened(call, x)
            ranks = _ranks(call, rows.thresholds, comparable(call, wide))
            return finish(call, rows, wide, xp.astype(ranks, dtype, copy=False), nan)

        return locate


def _ranks(call: Call, thresholds: Array, x: Array) -> Array:
    xp, n_features = call.library.xp, thresholds.shape[0]
    if 0 in x.shape:
        return xp.zeros_like(x, dtype=xp.int32)
    if call.library.name == "torch":
        by_feature = x.reshape(-1, n_features).T.contiguous()
        return sys.modules["torch"].searchsorted(thresholds, by_feature).T.reshape(x.shape)
    if not call.binning.per_feature:
        return xp.searchsorted(thresholds[0, :], x)
    return xp.stack(
        [xp.searchsorted(thresholds[i, :], x[..., i]) for i in range(n_features)], axis=-1
    )
