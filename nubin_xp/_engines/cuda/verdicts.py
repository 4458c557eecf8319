"""Whether a variant of the kernel may be used. It is checked once on each device, for its types."""

from collections.abc import Hashable

from ..._ops import Job, Operation
from ..._warn import warn
from .launch import Plan, Request
from .self_check import agrees_with_host

_faults: dict[Hashable, str | None] = {}


def is_usable(job: Job[Operation], request: Request, plan: Plan) -> bool:
    """If it is not, `engine="cuda"` raises, and "auto" warns once."""
    key = job.placement, plan.variant, plan.types, request.arguments.values_type
    fault = _faults[key] if key in _faults else _check(job, plan, key)
    if fault and job.settings.engine == "cuda":
        raise RuntimeError(f"engine 'cuda' cannot serve this call: {fault}")
    return fault is None


def _check(job: Job[Operation], plan: Plan, key: Hashable) -> str | None:
    placement, subject = job.placement, f"its kernel {plan.variant.name}"
    if placement.is_capturing():  # The check would spoil the capture.
        return f"{subject} cannot be checked during a capture; make the same call once before it"
    try:
        agrees = agrees_with_host(job, plan.variant)
        fault = None if agrees else f"{subject} gives other answers than the host"
    except Exception as error:  # The compile, driver and loader errors share no other base.
        cause = f"({type(error).__name__}: {error})"
        if _may_pass(error):
            return f"{subject} cannot be checked now {cause}"
        fault = f"{subject} does not compile or run {cause}"
    is_first = not any(_faults.values())
    _faults[key] = fault
    if fault and is_first and job.settings.engine == "auto":
        message = f"nubin_xp is not using its CUDA engine on {placement.device}: {fault}"
        warn(message, RuntimeWarning)
    return fault


def _may_pass(error: Exception) -> bool:
    """Lack of memory, or another stream that is being captured, says nothing about the kernel."""
    text = f"{type(error).__name__} {error}".lower().replace("_", "").replace(" ", "")
    return isinstance(error, MemoryError) or any(
        sign in text for sign in ("outofmemory", "memoryallocation", "captur", "unavailable")
    )
