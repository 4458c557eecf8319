"""The public surface. A name or argument here is a promise, so change this only by adding."""

import inspect
import pkgutil

import pytest

import nubin_xp as nb

SHARED = {
    "from_quantiles": "(sample, n_bins, *, closed='left')",
    "index": "(self, x, /, *, dtype=None, nan=None, out=None)",
    "lookup": "(self, x, values, /, *, fill=None, out=None)",
    "edges": "property",
    "closed": "property",
}
FUNCTIONS = {
    "Bins": "(edges, *, closed='left', cells=None)",
    "FeatureBins": "(edges, *, closed='left')",
    "config": "(*, engine=None, threads=None)",
    "digitize": "(x, bins, right=False)",
    "histogram": "(a, bins=10, range=None, density=None, weights=None)",
    "searchsorted": "(a, v, side='left', sorter=None)",
}


def surface(owner):
    def described(member):
        if isinstance(member, property):
            return "property"
        parameters = inspect.signature(member).parameters.values()
        return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))

    members = inspect.getmembers(owner, lambda member: not inspect.ismodule(member))
    return {name: described(member) for name, member in members if not name.startswith("_")}


def test_the_package():
    assert surface(nb) == FUNCTIONS
    assert sorted(nb.__all__) == sorted(FUNCTIONS)
    modules = [each.name for each in pkgutil.iter_modules(nb.__path__)]
    assert [name for name in modules if not name.startswith("_")] == ["torch"]


def test_the_classes():
    count = "(self, x, /, *, weights=None, axis=None)"
    assert surface(nb.Bins) == SHARED | {"count": count, "plan": "(self, dtype)"}
    assert surface(nb.FeatureBins) == SHARED | {"count": "(self, x, /, *, weights=None)"}


def test_the_torch_module():
    assert surface(pytest.importorskip("nubin_xp.torch")) == {
        "Bucketize": "(bins, *, values=None, dtype=None, nan=None, fill=None)",
        "bucketize": "(input, boundaries, *, out_int32=False, right=False, out=None)",
    }
