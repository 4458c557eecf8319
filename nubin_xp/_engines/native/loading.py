"""Finds the compiled module, and picks its instruction set."""

import functools
import importlib.machinery
import importlib.util
import os
import sys
from types import ModuleType
from typing import TYPE_CHECKING, cast

from ..._warn import warn

if TYPE_CHECKING:
    from ..._kernels import Kernels

INTERFACE = 8  # Must equal the one in _native/bindings/module.cpp.


@functools.cache
def _load() -> ModuleType | str:
    """Import the compiled module, or return the reason why that fails."""
    name = f"{__name__.partition('.')[0]}._kernels"
    # Python started in a checkout imports the source folder, and the kernels are elsewhere.
    installed = [os.path.join(folder, "nubin_xp") for folder in sys.path]
    try:
        spec = importlib.util.find_spec(name)
        spec = spec or importlib.machinery.PathFinder.find_spec(name, installed)
        if spec is None or spec.loader is None:
            return "the compiled kernels were not built; install again with a C++17 compiler"
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except ImportError as error:
        return f"the compiled kernels do not load ({error}); install again"
    if module.INTERFACE != INTERFACE:
        return f"the compiled kernels at {spec.origin} are from another version; install again"
    known = module.known_isas()
    cap = os.environ.get("NUBIN_XP_ISA") or known[-1]
    if cap not in known:
        raise ValueError(f"NUBIN_XP_ISA must be one of {', '.join(known)}, not {cap!r}")
    module.use_isa(
        [isa for isa in module.usable_isas() if known.index(isa) <= known.index(cap)][-1]
    )
    return module


def unavailable_reason() -> str | None:
    loaded = _load()
    return loaded if isinstance(loaded, str) else None


@functools.cache
def kernels() -> "Kernels":
    return cast("Kernels", _load())


@functools.cache
def warn_if_missing() -> None:
    if reason := unavailable_reason():
        warn(f"nubin_xp is using its slower portable engine: {reason}", RuntimeWarning)
