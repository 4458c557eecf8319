"""For PyTorch: two drop-ins and two modules. Importing this imports torch."""

from ._torch.modules import Bucketize, Interpolate
from ._torch.torch_dropins import bucketize, searchsorted

__all__ = ["Bucketize", "Interpolate", "bucketize", "searchsorted"]

# Pickles name a class by its module, and only this name is permanent.
Bucketize.__module__ = Interpolate.__module__ = __name__
