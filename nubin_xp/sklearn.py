"""For scikit-learn: a transformer over FeatureBins. Importing this imports scikit-learn."""

from ._sklearn import Discretizer

__all__ = ["Discretizer"]

# Pickles name a class by its module, and only this name is permanent.
Discretizer.__module__ = __name__
