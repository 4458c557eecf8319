import pytest

from ..support.backends import Backend
from ..support.internals import cuda

_GPUS = [Backend(library, "auto", "gpu") for library in ("cupy", "torch")]
_DRIVERLESS, _HOST = Backend("cupy", "auto", "driverless"), Backend("torch", "auto", "host")


def _fixture(*backends):
    @pytest.fixture(params=backends, ids=str)
    def fixture(request, monkeypatch):
        with request.param.activated(monkeypatch) as backend:
            yield backend

    return fixture


# Each has an emulation, and the real thing wherever there is a GPU.
device = _fixture(_DRIVERLESS, _HOST, *_GPUS)
cupy_device = _fixture(_DRIVERLESS, _GPUS[0])
torch_device = _fixture(_HOST, _GPUS[1])
driverless = _fixture(_DRIVERLESS)


@pytest.fixture
def passes(monkeypatch):
    """The variant of the kernel for each job, leaving out those of its check."""
    variants, make_launcher = [], cuda.make_launcher

    def make_recording_launcher(launch, *arguments):
        launcher = make_launcher(launch, *arguments)
        return lambda *arguments: variants.append(launch.variant) or launcher(*arguments)

    monkeypatch.setattr(cuda, "make_launcher", make_recording_launcher)
    monkeypatch.setattr(cuda.replay, "_make_replay_cache", lambda binning: {})
    return variants
