"""For PyTorch: a drop-in for `torch.bucketize`, and a module. Importing this imports torch."""

from ._torch.bucketize import bucketize
from ._torch.module import Bucketize

__all__ = ["Bucketize", "bucketize"]

# Pickles name a class by its module, and only this name is permanent.
Bucketize.__module__ = __name__
