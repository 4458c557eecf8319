"""What nubin_xp.torch is made of. Only these modules import torch."""
