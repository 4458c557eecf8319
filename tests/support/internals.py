"""Every private name that the tests use. A move or a rename in the package changes only this."""

# ruff: noqa: F401
import importlib

from nubin_xp import _dispatch as dispatch
from nubin_xp import _method as method
from nubin_xp.__main__ import main
from nubin_xp._arrays import placement
from nubin_xp._arrays.dtypes import STORED_TYPES
from nubin_xp._arrays.library import NUMPY, MemorySpan
from nubin_xp._arrays.placement import Placement, library_of, placement_of
from nubin_xp._config import settings
from nubin_xp._dispatch import Strategy, choose_strategy
from nubin_xp._engines import cuda, native, portable
from nubin_xp._engines.cuda import drivers, launch, replay, self_check, sinks
from nubin_xp._engines.cuda.drivers import OPTIONS, Variant
from nubin_xp._engines.cuda.launch import PACKED_FROM
from nubin_xp._engines.native import fast_path, loading, maps, reductions
from nubin_xp._fit import quantiles, samples, selection
from nubin_xp._inputs import column
from nubin_xp._inputs.column import Column, host_column
from nubin_xp._inputs.readers import read
from nubin_xp._ops import Job, count, quantile, statistics
from nubin_xp._ops.index import Index
from nubin_xp._pairing.data import Data


def __getattr__(name):
    """Import an adapter only for the tests that ask for it, since it imports its library."""
    if name == "torch_library":
        return importlib.import_module("nubin_xp._arrays.torch_library")
    if name in ("TORCH", "JAX"):
        return getattr(importlib.import_module(f"nubin_xp._arrays.{name.lower()}_library"), name)
    raise AttributeError(name)
