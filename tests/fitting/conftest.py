import pytest

from .ways import WAYS, take_way


@pytest.fixture(params=WAYS)
def way(request, monkeypatch):
    take_way(request.param, monkeypatch)
