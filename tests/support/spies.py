"""Ways to see which way a call has taken, since its result must never tell."""

import contextlib
from unittest import mock

from .internals import fast_path, native


@contextlib.contextmanager
def _fast_path_replaced(make):
    with mock.patch.object(native.kernels(), "FastPath", make):
        fast_path.load_fast_path.cache_clear()
        try:
            yield
        finally:
            fast_path.load_fast_path.cache_clear()


def without_fast_path():
    """Every call takes the general path."""
    return _fast_path_replaced(lambda *arguments: fast_path._NoFastPath())


def watching_fast_path(on_served):
    """Calls `on_served()` whenever the fast path does not decline."""
    make = native.kernels().FastPath

    class Watched:
        def __init__(self, *arguments):
            self.real = make(*arguments)

        def __getattr__(self, name):
            def method(*arguments):
                if (result := getattr(self.real, name)(*arguments)) is not None:
                    on_served()
                return result

            return method

    return _fast_path_replaced(Watched)
