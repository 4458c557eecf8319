"""The public surface. A name or argument here is a promise, so change this only by adding."""

import inspect
import pkgutil

import pytest

import nubin_xp as nb

JSON = {"to_json": "(self)", "from_json": "(text)"}
SHARED = JSON | {
    "interp": "(self, x, values, /, *, left=None, right=None, fill=None, out=None)",
    "locate": "(self, x, /)",
    "include_outer": "property",
    "n_slots": "property",
    "lookup": "(self, x, values, /, *, fill=None, out=None)",
    "edges": "property",
    "closed": "property",
}
OF_BINS_AND_JOINT = JSON | {
    "index": "(self, x, /, *, dtype=None, nan=None, out=None)",
    "count": "(self, x, /, *, weights=None, axis=None, nan=None, add_to=None, dim=None)",
    "summarize": (
        "(self, x, values=None, /, *, weights=None, axis=None, which=None, nan=None, dim=None)"
    ),
    "quantile": "(self, x, values, q, /, *, axis=None, dim=None)",
}
FUNCTIONS = {
    "Bins": "(edges, *, closed='left', cells=None, include_outer=False)",
    "FeatureBins": "(edges, *, closed='left', axis=-1, include_outer=False)",
    "JointBins": "(axes)",
    "Summary": "()",
    "histogram2d": "(x, y, bins=10, range=None, density=None, weights=None)",
    "histogramdd": "(sample, bins=10, range=None, density=None, weights=None)",
    "interp": "(x, xp, fp, left=None, right=None, period=None, *, dim=None)",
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
    assert {name for name in modules if not name.startswith("_")} - {"bench"} == {
        "jax",
        "sklearn",
        "torch",
    }


def test_the_classes():
    fit = "(sample, n_bins, *, closed='left', weights=None, ties='spread', at='midpoint'"
    assert surface(nb.Bins) == SHARED | OF_BINS_AND_JOINT | {
        "from_quantiles": fit + ", outer=False)",
        "label": "(self, column, labels=None, *, precision=None)",
        "plan": "(self, dtype)",
    }
    assert surface(nb.FeatureBins) == SHARED | {
        "from_quantiles": fit + ", axis=-1, outer=False)",
        "index": "(self, x, /, *, dtype=None, nan=None, out=None, offsets=False)",
        "count": "(self, x, /, *, weights=None, nan=None, add_to=None)",
        "summarize": "(self, x, values=None, /, *, weights=None, which=None, nan=None)",
        "names": "property",
    }
    own = {"axes": "property", "shape": "property", "lookup": SHARED["lookup"]}
    assert surface(nb.JointBins) == OF_BINS_AND_JOINT | own
    fields = "count", "weight", "weight2", "sum", "mean", "var", "std", "min", "max", "bins"
    assert surface(nb.Summary) == dict.fromkeys(fields, "property") | {
        "to_uhi": "(self)",
        "to_dict": "(self)",
    }


def test_the_sklearn_module():
    assert surface(pytest.importorskip("nubin_xp.sklearn")) == {
        "Discretizer": (
            "(n_bins=255, *, closed='left', ties='spread', at='midpoint', strategy='quantile', "
            "encode='ordinal', missing='own')"
        )
    }


def test_the_torch_module():
    assert surface(pytest.importorskip("nubin_xp.torch")) == {
        "Bucketize": "(bins, *, values=None, dtype=None, nan=None, fill=None, offsets=False)",
        "Interpolate": "(bins, values, *, left=None, right=None, fill=None)",
        "searchsorted": (
            "(sorted_sequence, input, *, out_int32=False, right=False, side=None, out=None, "
            "sorter=None)"
        ),
        "bucketize": "(input, boundaries, *, out_int32=False, right=False, out=None)",
    }
