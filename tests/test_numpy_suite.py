"""NumPy's own tests of digitize and histogram, from the installed package, run on our drop-ins.

None is expected to fail: they meet none of the differences that docs/migration.md lists.
"""

import inspect
import re

import numpy as np
import pytest
from numpy.lib.tests import test_function_base, test_histograms

import nubin_xp as nb
from nubin_xp import _operations
from nubin_xp._engines import ENGINES


class NumpyWithOurs:
    def __init__(self, **ours):
        vars(self).update(ours)

    def __getattr__(self, name):
        return getattr(np, name)


@pytest.fixture(autouse=True, params=["auto", "native", "portable"])
def our_drop_ins(request, monkeypatch):
    if not re.search(r"\b(histogram|digitize)[(,]|self\.do_", inspect.getsource(request.function)):
        pytest.skip("it tests another function of NumPy")
    engine, calls, engines, choose = request.param, [], [], _operations.choose_engine

    def counted(function):
        def call(*args, **kwargs):
            calls.append(function)
            engines.clear()
            result = function(*args, **kwargs)
            kinds = {np.asarray(each).dtype.kind for each in (*args[:2], kwargs.get("weights", 0))}
            if engine != "auto" and not kinds & {"c", "O"}:
                assert engines == [ENGINES[engine]]
            return result

        return call

    def chosen(call):
        if call.dtype.itemsize > 8 and engine == "native":
            pytest.skip("the native engine has no longdouble")
        engines.append(choose(call))
        return engines[-1]

    monkeypatch.setattr(_operations, "choose_engine", chosen)
    ours = {"digitize": counted(nb.digitize), "histogram": counted(nb.histogram)}
    for module, function in (test_function_base, "digitize"), (test_histograms, "histogram"):
        monkeypatch.setattr(module, function, ours[function])
        monkeypatch.setattr(module, "np", NumpyWithOurs(**ours))
    with nb.config(engine=engine):
        yield
    assert calls


class TestDigitize(test_function_base.TestDigitize):
    pass


class TestHistogram(test_histograms.TestHistogram):
    pass


class TestEstimators(test_histograms.TestHistogramOptimBinNums):
    pass
