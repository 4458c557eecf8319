import inspect

import numpy as np
import pytest

from .backends import BACKENDS, Backend


def _fixture(wanted):
    @pytest.fixture(params=[each for each in BACKENDS if wanted(each)], ids=str)
    def fixture(request, monkeypatch):
        with request.param.activated(monkeypatch) as backend:
            yield backend

    return fixture


backend = _fixture(lambda each: True)
numpy_backend = _fixture(lambda each: each.library == "numpy" and each.engine != "cuda")
torch_backend = _fixture(lambda each: each.library == "torch")
strided_backend = _fixture(lambda each: each.library in ("numpy", "torch", "cupy"))
native_backend = _fixture(lambda each: each.library == "numpy" and each.engine == "native")


def pytest_collection_modifyitems(items):
    items[:] = filter(_can_exist, items)


def _can_exist(item):
    """A back end is not paired with a `dtype` that it lacks, nor where a `where` mark says no.

    So a skip always means that this machine lacks something.
    """
    parameters = dict(item.callspec.params) if hasattr(item, "callspec") else {}
    own = next((each for each in parameters.values() if isinstance(each, Backend)), None)
    if own and isinstance(dtype := parameters.get("dtype"), str) and not own.has(dtype):
        return False
    parameters |= {"backend": own, "item": item}
    conditions = [mark.kwargs["condition"] for mark in item.iter_markers("where")]
    return all(
        f(*(parameters[name] for name in inspect.signature(f).parameters)) for f in conditions
    )


@pytest.fixture(params=["left", "right"])
def closed(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(2021)
