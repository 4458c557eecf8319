"""For JAX: importing this imports JAX, and lets bins be arguments of jitted functions.

Making or loading bins does the same, if JAX has been imported by then.
"""

import jax as _jax  # noqa: F401

from ._api import register_pytrees as _register_pytrees

_register_pytrees()
