"""Ways to see which way a call has taken, since its result must never tell."""

import contextlib
from unittest import mock

from nubin_xp._engines import native
from nubin_xp._engines.native import fast_path


@contextlib.contextmanager
def _entry_replaced(make):
    with mock.patch.object(native.kernels(), "Entry", make):
        fast_path.load_fast_path.cache_clear()
        try:
            yield
        finally:
            fast_path.load_fast_path.cache_clear()


def without_entry():
    """Every call takes the long way."""
    return _entry_replaced(lambda *arguments: fast_path._NoEntry())


def watching_entry(on_served):
    """Calls `on_served()` whenever the compiled entry does not decline."""
    make = native.kernels().Entry

    class Watched:
        def __init__(self, *arguments):
            self.real = make(*arguments)

        def __getattr__(self, name):
            def method(*arguments):
                if (result := getattr(self.real, name)(*arguments)) is not None:
                    on_served()
                return result

            return method

    return _entry_replaced(Watched)
