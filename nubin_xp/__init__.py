"""Exact binning with uneven edges, near the speed of a copy, on NumPy, PyTorch and CuPy.

Every call but a small, plain one takes the same five steps, which docs/development.md follows:

    read (_inputs) -> pair (_pairing) -> split (_split) -> dispatch (_dispatch) -> operation (_ops)
"""

from ._api.bins import Bins
from ._api.feature_bins import FeatureBins
from ._api.histograms import histogram, histogram2d, histogramdd
from ._api.interpolation import interp
from ._api.joint_bins import JointBins
from ._api.searches import digitize, searchsorted
from ._api.summary import Summary
from ._config import config

__version__ = "0.3.0"
__all__ = [
    "Bins",
    "FeatureBins",
    "JointBins",
    "Summary",
    "config",
    "digitize",
    "histogram",
    "histogram2d",
    "histogramdd",
    "interp",
    "searchsorted",
]

# Pickles name a class by its module, and only this name is permanent.
Bins.__module__ = FeatureBins.__module__ = JointBins.__module__ = Summary.__module__ = __name__
