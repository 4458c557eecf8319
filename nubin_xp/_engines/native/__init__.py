"""The compiled CPU kernels in _native."""

from ..._arrays.placement import ArraySpec
from ..._ops.job import Signature
from ..engine import Engine, Refusal
from .fast_path import TABLE_COSTS
from .loading import kernels, unavailable_reason, warn_if_missing
from .locators import edge_fields, locator_for
from .routes import advise_fresh, finder, fused, is_in_memory, reads, takes_views

__all__ = [
    "NATIVE",
    "TABLE_COSTS",
    "advise_fresh",
    "edge_fields",
    "is_in_memory",
    "kernels",
    "locator_for",
    "reads",
    "serves",
    "unavailable_reason",
    "warn_if_missing",
]


def serves(spec: ArraySpec) -> bool:
    return reads(spec) and not unavailable_reason()


def _refusal(signature: Signature) -> Refusal | None:
    for spec in () if takes_views(signature) else signature.specs:
        if not is_in_memory(spec):
            return Refusal(
                "it reads only NumPy arrays, plain CPU tensors, and JAX arrays on one CPU"
            )
        if not reads(spec):
            return Refusal("it has no kernel for longdouble")
    reason = unavailable_reason()
    return Refusal(reason) if reason else None


NATIVE = Engine(_refusal, finder, fused)
