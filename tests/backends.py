"""Every library, device, engine and instruction set that the common tests run on."""

import contextlib
import dataclasses
import importlib
import sys

import numpy as np
import pytest

import nubin_xp as nb
from nubin_xp._engines import native
from nubin_xp._engines.cuda import launch

from . import cuda_host


@dataclasses.dataclass(frozen=True)
class Backend:
    library: str
    engine: str
    variant: str = ""  # An instruction set, a device, or a mode of JAX.

    def __str__(self):
        return "-".join(part for part in dataclasses.astuple(self) if part)

    @property
    def xp(self):
        return importlib.import_module({"jax": "jax.numpy"}.get(self.library, self.library))

    @property
    def is_narrow(self):
        return self.variant in ("x32", "no_x64")

    @property
    def flushes(self):
        return self.library in ("jax", "cupy")

    @property
    def is_mutable(self):
        return self.library != "jax"

    def has(self, dtype):
        if dtype == "bfloat16":
            return self.library in ("torch", "jax")
        dtype = np.dtype(dtype)
        if dtype.itemsize > 8 or dtype.kind in "mM" or not dtype.isnative:
            return self.library == "numpy" and self.engine != "cuda" and self._reads(dtype)
        if dtype.itemsize == 8 and self.is_narrow:
            return False
        if dtype == np.float64 and self.variant == "no_float64":
            return False
        return dtype != np.float16 or self.library != "array_api_strict"

    def _reads(self, dtype):
        return dtype.itemsize <= 8 or self.engine != "native"

    def dtype(self, name):
        if not self.has(name):
            pytest.skip("the library or engine lacks this dtype")
        return np.dtype(name) if self.library in ("numpy", "cupy") else getattr(self.xp, name)

    def array(self, values, dtype=None):
        """The same numbers in this library. Lists of small numbers take a dtype that it has."""
        host = np.array(values, None if dtype == "bfloat16" else dtype)
        if dtype is None and isinstance(values, list) and not self.has(host.dtype):
            host = host.astype(f"{host.dtype.kind}4")
        target = self.dtype(dtype or (host.dtype if self.library == "numpy" else host.dtype.name))
        if self.library == "numpy":
            return host
        if self.library == "torch":
            device = "cuda" if self.variant == "gpu" else "cpu"
            return self.xp.from_numpy(host).to(device, target)
        if self.library == "array_api_strict":
            return self.xp.asarray(host, device=self.xp.Device(self.variant or "CPU_DEVICE"))
        return self.xp.asarray(host).astype(target)

    def host(self, array):
        """A result in NumPy, after checking that it is of this library and on this device."""
        like = self.array([1])
        assert type(array) is type(like)
        assert array.device == like.device
        if self.library == "torch":
            is_bfloat16 = array.dtype == self.xp.bfloat16
            return (array.float() if is_bfloat16 else array).detach().cpu().numpy()
        if self.library == "array_api_strict":
            return np.from_dlpack(array.to_device(self.xp.Device("CPU_DEVICE")))
        return array.get() if self.library == "cupy" else np.asarray(array)

    def run(self, function, *arrays, **options):
        """``function(*arrays, **options)`` on the host, under a JIT if this backend is one."""

        def call(*arrays):
            return function(*arrays, **options)

        # JAX compiles each operation for each shape, and one whole program is much quicker.
        is_jit = self.library == "jax" and self.variant != "eager"
        return self.host((sys.modules["jax"].jit(call) if is_jit else call)(*arrays))

    @contextlib.contextmanager
    def activated(self, monkeypatch):
        with contextlib.ExitStack() as stack:
            if self.variant == "gpu":
                _require_gpu(self)
            library = pytest.importorskip(self.library)
            if self.library == "jax":
                stack.enter_context(library.enable_x64(not self.is_narrow))
            if self.variant == "host":
                if sys.platform != "linux":
                    pytest.skip("the kernel runs on the host only on Linux")
                cuda_host.install(monkeypatch)
            if self.engine == "native":
                kernels = native.kernels()
                assert native.why_missing() is None
                if self.variant not in kernels.usable_isas():
                    pytest.skip(f"this CPU has no {self.variant}")
                stack.callback(kernels.use_isa, kernels.current_isa())
                kernels.use_isa(self.variant)
            stack.enter_context(nb.config(engine=self.engine))
            yield self


def _require_gpu(backend):
    if backend.library == "torch" and not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("torch finds no GPU")
    if (backend.library == "cupy" or backend.engine == "cuda") and launch.why_missing():
        pytest.skip(launch.why_missing())


COMPOSED = ["portable", "search"]
BACKENDS = [
    *(Backend(library, engine) for library in ("numpy", "torch") for engine in COMPOSED),
    *(Backend(library, "native", isa) for library in ("numpy", "torch") for isa in native.ISAS),
    *(Backend(library, "cuda", "host") for library in ("numpy", "torch")),
    *(Backend("jax", engine, "x64") for engine in COMPOSED),
    Backend("jax", "portable", "x32"),
    *(Backend("array_api_strict", engine) for engine in COMPOSED),
    *(
        Backend("array_api_strict", "portable", each)
        for each in ("device1", "no_float64", "no_x64")
    ),
    *(Backend(each, engine, "gpu") for each in ("cupy", "torch") for engine in [*COMPOSED, "cuda"]),
]
