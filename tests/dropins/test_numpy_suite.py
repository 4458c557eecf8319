"""NumPy's own tests of the functions that we replace, from the installed package, run on ours.

Only those fail that meet a difference which docs/migration.md lists.
"""

import inspect
import re

import numpy as np
import pytest
from numpy.lib.tests import test_function_base, test_histograms, test_twodim_base

import nubin_xp as nb

from ..support.backends import where
from ..support.internals import dispatch, native
from ..support.spies import watching_fast_path

NAMES = {
    test_function_base: ["digitize", "interp"],
    test_histograms: ["histogram", "histogramdd"],
    test_twodim_base: ["histogram2d"],
}
CALLS_OURS = re.compile(r"\b(histogram(2d|dd)?|digitize|interp)[(,]|self\.do_")
# With another message, `pytest.raises` fails an assertion. With no error, it fails otherwise.
DIFFERENCES = {
    "test_non_monotonic_bins_error": "the message is our own",
    "test_bins_must_be_one_dimensional": "the message is our own",
    "test_masked_mask_ignored": "masked values are left out",
}
pytestmark = where(lambda item: CALLS_OURS.search(inspect.getsource(item.function)))


class NumpyWithOurs:
    def __init__(self, **ours):
        vars(self).update(ours)

    def __getattr__(self, name):
        return getattr(np, name)


def leaves(argument):
    if isinstance(argument, (list, tuple)) and any(map(np.iterable, argument)):
        return [leaf for each in argument for leaf in leaves(each)]
    return [np.asarray(argument)]


@pytest.fixture(autouse=True, params=["auto", "native", "portable"])
def our_drop_ins(request, monkeypatch):
    if reason := DIFFERENCES.get(request.node.originalname):
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    engine, calls, engines, choose = request.param, [], [], dispatch.choose_engine

    def counted(function):
        def call(*args, **kwargs):
            calls.append(function)
            engines.clear()
            monkeypatch.setattr(dispatch, "_routes", {})
            arrays = [
                each
                for arg in (*args[:2], *(v for k, v in kwargs.items() if k in ("weights", "bins")))
                for each in leaves(arg)
            ]
            is_wide = any(each.dtype == np.longdouble for each in arrays[:1])
            # The native engine has no longdouble.
            with nb.config(engine="portable" if is_wide and engine == "native" else engine):
                result = function(*args, **kwargs)
            is_numpys = {each.dtype.kind for each in arrays} & {"c", "O"}
            if engine != "auto" and not (is_numpys or is_wide):
                assert set(engines) == {dispatch.ENGINES[engine]}
            return result

        return call

    def chosen(signature):
        engines.append(choose(signature))
        return choose(signature)

    monkeypatch.setattr(dispatch, "choose_engine", chosen)
    ours = {name: counted(getattr(nb, name)) for names in NAMES.values() for name in names}
    for module, names in NAMES.items():
        monkeypatch.setattr(module, "np", NumpyWithOurs(**ours))
        for name in names:
            monkeypatch.setattr(module, name, ours[name])
    with watching_fast_path(lambda: engines.append(native.NATIVE)):
        yield
    assert calls


class TestDigitize(test_function_base.TestDigitize):
    pass


class TestHistogram(test_histograms.TestHistogram):
    pass


class TestEstimators(test_histograms.TestHistogramOptimBinNums):
    pass


class TestHistogramdd(test_histograms.TestHistogramdd):
    pass


class TestHistogram2d(test_twodim_base.TestHistogram2d):
    pass


class TestInterp(test_function_base.TestInterp):
    pass
