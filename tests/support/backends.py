"""Every library, device, engine and instruction set that the common tests run on."""

import contextlib
import dataclasses
import importlib
import sys

import numpy as np
import pytest

import nubin_xp as nb

from . import cuda_host
from .internals import dispatch, drivers, fast_path, loading, native


@dataclasses.dataclass(frozen=True)
class Backend:
    library: str
    engine: str
    variant: str = (
        ""  # An instruction set, a device, a mode of JAX, or a side of the switch points.
    )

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
    def is_emulated(self):
        return self.variant in ("host", "driverless")

    @property
    def is_on_device(self):
        return self.variant in ("gpu", "driverless", "device1", "no_float64", "no_x64")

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
        assert self.has(name), "such a test must not be generated; see `where` in conftest.py"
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
        if self.variant == "driverless":
            return sys.modules["tests.support.driverless"].array(host)
        return self.xp.asarray(host).astype(target)

    def host(self, array):
        """A result in NumPy, after checking that it is of this library and on this device."""
        like = self.array([1])
        assert type(array) is type(like)
        assert array.device == like.device or (self.library == "cupy" and array.size == 0)
        if self.library == "torch":
            is_bfloat16 = array.dtype == self.xp.bfloat16
            return (array.float() if is_bfloat16 else array).detach().cpu().numpy()
        if self.library == "array_api_strict":
            return np.from_dlpack(array.to_device(self.xp.Device("CPU_DEVICE")))
        return array.get() if self.library == "cupy" else np.asarray(array)

    def jit(self, function):
        """JAX compiles each operation for each shape, and one whole program is much quicker."""
        return sys.modules["jax"].jit(function) if self.library == "jax" else function

    def run(self, function, *arrays, **options):
        """``function(*arrays, **options)`` on the host, under a JIT if this backend is one."""
        return self.host(self.jit(lambda *arrays: function(*arrays, **options))(*arrays))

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
                cuda_host.install(monkeypatch, stack)
                if self.engine == "auto":
                    cuda_host.disguise_tensors(monkeypatch)
            if self.variant == "driverless":
                if sys.platform != "linux" or not drivers.unavailable_reason("cupy"):
                    pytest.skip("CuPy runs with no driver only on Linux, where it finds no GPU")
                importlib.import_module("tests.support.driverless").install(monkeypatch, stack)
            if self.engine == "native":
                kernels = native.kernels()
                assert native.unavailable_reason() is None
                if self.variant not in kernels.usable_isas():
                    pytest.skip(f"this CPU has no {self.variant}")
                stack.callback(kernels.use_isa, kernels.current_isa())
                kernels.use_isa(self.variant)
            if self.engine == "auto":
                stack.enter_context(switched(self.variant, monkeypatch))
            stack.enter_context(nb.config(engine=self.engine))
            yield self


@contextlib.contextmanager
def switched(variant, monkeypatch):
    """Puts every call on one side of the switch points, or takes the compiled kernels away."""

    def forget_choices():
        fast_path.load_fast_path.cache_clear()
        dispatch._find_abilities.cache_clear()

    if "tables" in variant or "searches" in variant:
        costs = (1, 0) if "tables" in variant else (2**62, 0)
        for module in fast_path, native:
            monkeypatch.setattr(module, "TABLE_COSTS", costs)
        monkeypatch.setattr(dispatch, "PORTABLE_COSTS", costs)
    if "uncompiled" in variant:
        monkeypatch.setattr(loading, "_load", lambda: "the test has taken them away")
        monkeypatch.setattr(native, "warn_if_missing", lambda: None)
    monkeypatch.setattr(dispatch, "_routes", {})
    forget_choices()
    try:
        yield
    finally:
        forget_choices()


def where(condition):
    """Marks a test to be generated only for the parameters that `condition` takes and accepts."""
    return pytest.mark.where(condition=condition)


def _require_gpu(backend):
    if backend.library == "torch" and not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("torch finds no GPU")
    needs_driver = backend.library == "cupy" or backend.engine == "cuda"
    if needs_driver and (reason := drivers.unavailable_reason(backend.library)):
        pytest.skip(reason)


COMPOSED = ["portable", "search"]
SIDES = ["searches", "tables"]
BACKENDS = [
    *(Backend(library, engine) for library in ("numpy", "torch") for engine in COMPOSED),
    *(Backend("numpy", "native", isa) for isa in native.kernels().known_isas()),
    Backend("torch", "native", native.kernels().current_isa()),
    *(Backend(library, "auto", side) for library in ("numpy", "torch") for side in SIDES),
    Backend("numpy", "auto", "uncompiled searches"),
    Backend("numpy", "auto", "uncompiled tables"),
    Backend("torch", "cuda", "host"),
    *(Backend("cupy", engine, "driverless") for engine in [*COMPOSED, "auto"]),
    *(Backend("jax", engine, "x64") for engine in COMPOSED),
    Backend("jax", "auto", "x32"),
    *(Backend("array_api_strict", engine) for engine in COMPOSED),
    *(
        Backend("array_api_strict", "portable", each)
        for each in ("device1", "no_float64", "no_x64")
    ),
    *(
        Backend(each, engine, "gpu")
        for each in ("cupy", "torch")
        for engine in [*COMPOSED, "cuda", "auto"]
    ),
]
ONE_OF_EACH = [
    *(Backend("numpy", engine) for engine in [*COMPOSED, "auto"]),
    *(Backend("torch", engine) for engine in ("portable", "auto")),
    Backend("cupy", "auto", "driverless"),
    Backend("jax", "auto", "x64"),
    Backend("array_api_strict", "portable", "no_x64"),
    *(Backend(library, "auto", "gpu") for library in ("cupy", "torch")),
]
