"""Real `cupy.ndarray` and `Device` objects with no GPU, over host memory.

Every call first goes to the installed CuPy, which checks its arguments. Only if that asks for the
driver is the work done by NumPy instead, under CuPy's rules: no NumPy array may be an operand, and
every operand must be on the current device. cupy_kernels.py has the answers that differ from
NumPy's. Arrays live on device 1, and device 0 is current.
"""

import functools
import inspect
import sys
from types import SimpleNamespace

import array_api_compat.cupy as compat
import cupy
import numpy as np

from . import cuda_host, cupy_kernels
from .internals import drivers

DEVICE = 1
RealDevice, RealKernel = cupy.cuda.Device, cupy.RawKernel
NEEDS_DRIVER = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError
OPERATORS = "add sub mul truediv floordiv mod and or xor lshift rshift".split()
METHODS = [
    *(f"__{prefix}{name}__" for name in OPERATORS for prefix in ("", "r", "i")),
    *(f"__{name}__" for name in "lt le gt ge eq ne neg invert getitem setitem bool".split()),
    *"astype copy reshape ravel take any all min max sum item tolist".split(),
]
FUNCTIONS = """abs add any arange argsort asarray array concat concatenate diff flip full full_like
isfinite isinf isnan max maximum min minimum ones ones_like reshape searchsorted sqrt stack sum take
where zeros zeros_like ceil cumsum cumulative_sum floor nextafter sort""".split()

state = SimpleNamespace(
    devices=[0],
    stream=7,
    streams=[],
    operations=[],
    launches=[],
    syncs=0,
    is_capturing=False,
    most_copied=0,
)


class AnyDevice(type):
    def __instancecheck__(cls, instance):
        return isinstance(instance, RealDevice)


class Device(RealDevice, metaclass=AnyDevice):
    attributes = property(lambda self: {"MultiProcessorCount": 3})

    def __init__(self, device=None):
        super().__init__(state.devices[-1] if device is None else device)

    def __enter__(self):
        state.devices.append(self.id)
        return self

    def __exit__(self, *error):
        state.devices.pop()

    def synchronize(self):
        raise AssertionError("nothing may wait for the whole device")


class Stream:
    """A real one asks the driver for the current device as soon as it is made."""

    def __init__(self, ptr):
        self.ptr = ptr

    @classmethod
    def from_external(cls, foreign):
        version, ptr = foreign.__cuda_stream__()
        assert version == 0
        return cls(ptr)

    def __enter__(self):
        state.streams.append(self.ptr)

    def __exit__(self, *error):
        state.streams.pop()

    def is_capturing(self):
        return state.is_capturing

    def synchronize(self):
        state.syncs += 1
        state.last_synchronized = self.ptr


class RawKernel(RealKernel):
    kernel = SimpleNamespace(ptr=1)

    def compile(self):
        self.built = cuda_host.build(self.code, self.options)

    def __call__(self, grid, block, args, *, shared_mem):
        (job,) = args
        assert job.size == 1, "CuPy passes only a single item by value"
        state.launches.append((self.name, state.devices[-1], state.streams[-1]))
        cuda_host.run_kernel(self.built, self.name, *grid, *block, shared_mem, job.tobytes())


def memory(size):
    owner = np.zeros(size + 256, np.uint8)
    address = -(-owner.ctypes.data // 256) * 256
    return cupy.cuda.UnownedMemory(address, size, owner, state.devices[-1])


def view_of(array):
    """The same memory, in NumPy."""
    if array.size == 0:
        return np.empty(array.shape, array.dtype)
    interface = {"data": (array.data.ptr, False), "shape": array.shape, "strides": array.strides}
    interface |= {"typestr": array.dtype.str, "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def copy_of(host):
    array = cupy.empty(np.shape(host), host.dtype)
    view_of(array)[...] = host
    return array


def _operand(value, uploads):
    if isinstance(value, cupy.ndarray):
        assert value.size == 0 or value.device.id == state.devices[-1], "it is on another device"
        return view_of(value)
    if isinstance(value, np.ndarray) and not uploads:
        raise TypeError(f"Unsupported type {type(value)}")
    if isinstance(value, list | tuple):
        return type(value)(_operand(each, uploads) for each in value)
    return value


def _without_driver(name, real, on_host):
    @functools.wraps(on_host, ("__name__",), ())
    def call(*args, **kwargs):
        try:
            return real(*args, **kwargs)
        except NEEDS_DRIVER:
            pass
        state.operations.append(name)
        uploads = name in ("asarray", "array")
        own = {k: _operand(v, uploads) for k, v in kwargs.items() if k != "blocking"}
        operands, is_in_place = _operand(args, uploads), name[3:-2] in OPERATORS and name[2] == "i"
        with np.errstate(all="ignore"):
            if name in cupy_kernels.COPIES or is_in_place or name.endswith(".at"):
                result = on_host(*operands, **own)
            elif name == "astype" and operands[0].dtype == (own.get("dtype") or operands[1]):
                result = operands[0]
            else:
                result = on_host(*map(cupy_kernels.flushed, operands), **own)
                result = cupy_kernels.flushed(result)
        if is_in_place:
            return args[0]
        return copy_of(result) if isinstance(result, np.ndarray | np.generic) else result

    return call


def _get(array):
    state.syncs += 1
    state.most_copied = max(state.most_copied, array.size)
    return view_of(array).copy()


@functools.cache
def _replacements():
    cuda_of = cupy.cuda
    found = [
        *((cuda_of, "Device", Device), (cuda_of, "Stream", Stream)),
        # Each device has its own current stream, and the arrays are on device 1.
        (cuda_of, "get_current_stream", lambda: Stream(state.stream * state.devices[-1])),
        (cuda_of.runtime, "getDeviceCount", lambda: 2),
        (cuda_of.driver, "occupancyMaxActiveBlocksPerMultiprocessor", lambda ptr, n, shared: 1),
        *((cupy, "RawKernel", RawKernel), (cupy.ndarray, "get", _get)),
    ]
    for name in METHODS:
        on_host = cupy_kernels.OWN.get(name, getattr(np.ndarray, name))
        method = _without_driver(name, getattr(cupy.ndarray, name), on_host)
        found.append((cupy.ndarray, name, method))
    for name in FUNCTIONS:
        real, on_host = getattr(cupy, name, None) or getattr(compat, name), getattr(np, name)
        aborts = name.endswith("sort") and cupy.__version__.startswith("14.0.")
        tried = functools.partial(_check_arguments, real) if aborts else real
        function = _without_driver(name, tried, cupy_kernels.OWN.get(name, on_host))
        if name in ("add", "minimum", "maximum"):
            function.at = _without_driver(f"{name}.at", real.at, cupy_kernels.scatter(on_host))
        owners = [each for each in (cupy, compat) if getattr(each, name, None) is real]
        found += [(owner, name, function) for owner in owners]
    return found


def _check_arguments(real, *args, **kwargs):
    """For CuPy 14.0's sorts, in which Thrust ends the process if there is no driver."""
    inspect.signature(real).bind(*args, **kwargs)
    raise cupy.cuda.runtime.CUDARuntimeError(35)  # cudaErrorInsufficientDriver


def _unless_for_the_driver(report, unraisable):
    """CuPy 14.0 asks the driver for its stream in a function that cannot raise."""
    if not isinstance(unraisable.exc_value, NEEDS_DRIVER):
        report(unraisable)


def install(monkeypatch, stack):
    for owner, name, replacement in _replacements():
        monkeypatch.setattr(owner, name, replacement)
    cuda_host.start_afresh(monkeypatch, stack)
    monkeypatch.setitem(drivers.DRIVERS, "cupy", (drivers.CupyDriver(),))
    hook = functools.partial(_unless_for_the_driver, sys.unraisablehook)
    monkeypatch.setattr(sys, "unraisablehook", hook)
    stack.callback(cupy.cuda.set_allocator, cupy.cuda.get_allocator())
    cupy.cuda.set_allocator(lambda size: cupy.cuda.MemoryPointer(memory(size), 0))


def array(host):
    with Device(DEVICE):
        return copy_of(np.asarray(host))
