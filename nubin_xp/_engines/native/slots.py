"""The kernels of _native/slots.cpp, which take values whose slots are known."""

from typing import Protocol, cast

from ..._arrays import HostArray
from .loading import kernels


class SlotKernels(Protocol):
    """A position that is out of range leaves its entry out. A type is a `DType.stored_code`."""

    def add_layers(
        self, positions: HostArray, weights: object, type: int, totals: HostArray, n_threads: int, /
    ) -> None: ...

    def summarize_layers(
        self,
        positions: HostArray,
        weights: object,
        weight_type: int,
        values: object,
        value_type: int,
        is_bounded: bool,
        records: HostArray,
        n_threads: int,
        /,
    ) -> None: ...

    def group_values(
        self,
        positions: HostArray,
        values: HostArray,
        ends: HostArray,
        limits: HostArray,
        grouped: HostArray,
        /,
    ) -> None: ...

    def select_ranks(
        self,
        grouped: HostArray,
        starts: HostArray,
        ends: HostArray,
        ranks: HostArray,
        n_threads: int,
        /,
    ) -> None: ...


def slot_kernels() -> SlotKernels:
    return cast(SlotKernels, kernels())
