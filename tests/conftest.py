import inspect

import numpy as np
import pytest

from .support.backends import BACKENDS, ONE_OF_EACH, Backend


def _fixture(backends, wanted=lambda backend: True):
    @pytest.fixture(params=list(filter(wanted, backends)), ids=str)
    def fixture(request, monkeypatch):
        with request.param.activated(monkeypatch) as backend:
            yield backend

    return fixture


# Tests of exactness run on the full product.
every_backend = _fixture(BACKENDS)
every_numpy_backend = _fixture(BACKENDS, lambda backend: backend.library == "numpy")
native_backend = _fixture(BACKENDS, lambda b: (b.library, b.engine) == ("numpy", "native"))
# All others run on one variant of each engine and library.
backend = _fixture(ONE_OF_EACH)
numpy_backend = _fixture(ONE_OF_EACH, lambda backend: backend.library == "numpy")
torch_backend = _fixture(ONE_OF_EACH, lambda backend: backend.library == "torch")
strided_backend = _fixture(ONE_OF_EACH, lambda b: b.library in ("numpy", "torch", "cupy"))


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
