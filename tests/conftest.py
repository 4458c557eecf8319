import numpy as np
import pytest

from .backends import BACKENDS


def _fixture(wanted):
    @pytest.fixture(params=[each for each in BACKENDS if wanted(each)], ids=str)
    def fixture(request, monkeypatch):
        with request.param.activated(monkeypatch) as backend:
            yield backend

    return fixture


backend = _fixture(lambda each: True)
numpy_backend = _fixture(lambda each: each.library == "numpy" and each.engine != "cuda")
torch_backend = _fixture(lambda each: each.library == "torch")
feature_backend = _fixture(lambda each: each.engine != "cuda")
strided_backend = _fixture(lambda each: each.library in ("numpy", "torch", "cupy"))
native_backend = _fixture(lambda each: each.library == "numpy" and each.engine == "native")


@pytest.fixture(params=["left", "right"])
def closed(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(2021)
