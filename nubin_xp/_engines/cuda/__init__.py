"""One fused CUDA kernel. It is checked on each device, for each dtype, before it is used."""

from ..._arrays.placement import ArraySpec
from ..._jobs.job import Signature
from ..._warn import warn
from ..engine import Engine, Refusal
from . import driver, routes
from .self_check import agrees_with_host

_verdicts: dict[ArraySpec, Refusal | None] = {}


def on_gpu(spec: ArraySpec) -> bool:
    return spec.placement.place == "cuda"


def _refusal(signature: Signature) -> Refusal | None:
    if any(spec.placement.place == "device" for spec in signature.specs):
        return Refusal("it runs only on NVIDIA GPUs")
    if reason := driver.why_missing():
        return Refusal(reason)
    if not all(map(on_gpu, signature.specs)):
        return Refusal("it reads only CuPy arrays and plain CUDA tensors")
    for spec in signature.specs:
        if refusal := _verdicts[spec] if spec in _verdicts else _check(spec, signature.engine):
            return refusal
    return None


def _check(spec: ArraySpec, engine: str) -> Refusal | None:
    subject = f"its kernel for {spec.dtype.name}"
    try:
        with spec.placement.context():
            fault = None if agrees_with_host(spec) else "gives other answers than the host"
    except Exception as error:  # CuPy's compile, driver and loader errors share no other base.
        cause = f"({type(error).__name__}: {error})"
        if driver.may_pass(error):
            return Refusal(f"{subject} cannot be checked now {cause}", may_pass=True)
        fault = f"does not compile or run {cause}"
    is_first = not any(_verdicts.values())
    verdict = _verdicts[spec] = Refusal(f"{subject} {fault}") if fault else None
    if verdict and is_first and engine == "auto":
        message = (
            f"nubin_xp is not using its CUDA engine on {spec.placement.device}: {verdict.reason}"
        )
        warn(message, RuntimeWarning)
    return verdict


CUDA = Engine(_refusal, routes.finder, routes.fused)
