"""Exact binning with uneven edges, near the speed of a copy, on NumPy, PyTorch and CuPy.

A call takes one way through the modules, and each knows only those before it:

    _edges -> _thresholds -> _grid -> _table -> _engines -> _operations -> Bins
"""

from ._bins import Bins, FeatureBins
from ._config import config
from ._dropins.histogram import histogram
from ._dropins.search import digitize, searchsorted

__version__ = "0.1.0"
__all__ = ["Bins", "FeatureBins", "config", "digitize", "histogram", "searchsorted"]

# Pickles name a class by its module, and only this name is permanent.
Bins.__module__ = FeatureBins.__module__ = __name__
