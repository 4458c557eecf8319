"""For PyTorch: two drop-ins and two modules. Importing this imports torch."""

from ._torch.bucketize import bucketize
from ._torch.interpolate import Interpolate
from ._torch.module import Bucketize
from ._torch.searchsorted import searchsorted

__all__ = ["Bucketize", "Interpolate", "bucketize", "searchsorted"]

# Pickles name a class by its module, and only this name is permanent.
Bucketize.__module__ = Interpolate.__module__ = __name__
