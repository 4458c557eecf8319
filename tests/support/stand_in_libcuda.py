"""A libcuda.so.1 for the real cuda-bindings to call. It hands each launch to the host emulation.

It stays loaded, and would mislead CuPy, so it needs a process of its own. Like the real one, it
refuses work unless the right device's context is current.
"""

import ctypes
import threading
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from types import SimpleNamespace

from cuda.bindings import nvrtc

from . import cuda_host

_FORWARDING = """
int (*find)(const char*, void**);
extern "C" int cuGetProcAddress_v2(const char* name, void** function, int, long, int*) {
  return find(name, function);
}
"""
INVALID_CONTEXT, NOT_FOUND = 201, 500
state = SimpleNamespace(capability=(9, 0), compiled=[], images=[], kernels=[], launches=[])
_functions = {}


class _Thread(threading.local):
    def __init__(self):
        self.contexts = []


thread = _Thread()


def _exported(*types):
    def export(function):
        def call(*arguments):
            return function(*arguments) or 0

        _functions[function.__name__.encode()] = ctypes.CFUNCTYPE(c_int, *types)(call)

    return export


@_exported(c_uint)
def cuInit(flags):
    return flags


@_exported(POINTER(c_int), c_int)
def cuDeviceGet(device, ordinal):
    device[0] = ordinal


@_exported(POINTER(c_int), c_int, c_int)
def cuDeviceGetAttribute(value, attribute, device):
    value[0] = {16: 3, 75: state.capability[0], 76: state.capability[1]}[attribute]


@_exported(POINTER(c_void_p), c_int)
def cuDevicePrimaryCtxRetain(context, device):
    context[0] = 100 + device


@_exported(c_void_p)
def cuCtxPushCurrent(context):
    thread.contexts.append(context)


@_exported(POINTER(c_void_p))
def cuCtxPopCurrent(context):
    context[0] = thread.contexts.pop()


@_exported(POINTER(c_void_p), c_void_p)
def cuModuleLoadData(module, image):
    if not thread.contexts:
        return INVALID_CONTEXT
    state.images.append(
        "cubin" if ctypes.string_at(image, 4) == b"\x7fELF" else c_char_p(image).value
    )
    module[0] = len(state.compiled)


@_exported(POINTER(c_void_p), c_void_p, c_char_p)
def cuModuleGetFunction(function, module, name):
    source, options = state.compiled[module - 1]
    library = cuda_host.build(source, tuple(each for each in options if each in cuda_host.FLAGS))
    if not hasattr(library, name.decode()):
        return NOT_FOUND
    state.kernels.append((library, name.decode(), thread.contexts[-1]))
    function[0] = len(state.kernels)


@_exported(POINTER(c_int), c_void_p, c_int, c_size_t)
def cuOccupancyMaxActiveBlocksPerMultiprocessor(blocks, function, threads, shared_bytes):
    blocks[0] = 1


@_exported(c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), c_void_p)
def cuLaunchKernel(function, *arguments):
    library, name, context = state.kernels[function - 1]
    blocks, _, _, threads, _, _, shared_bytes, stream, parameters, _ = arguments
    if thread.contexts[-1:] != [context]:
        return INVALID_CONTEXT
    state.launches.append((name, context - 100, stream))
    job = ctypes.string_at(parameters[0], cuda_host.argument_bytes(library))
    cuda_host.run_kernel(library, name, blocks, threads, shared_bytes, job)


@ctypes.CFUNCTYPE(c_int, c_char_p, POINTER(c_void_p))
def _find(name, function):
    function[0] = ctypes.cast(_functions.get(name), c_void_p).value
    return 0


def install():
    """NVRTC is the real one. The emulation learns from it which text each module has."""
    flags = ("-Wl,-soname,libcuda.so.1",)
    library = cuda_host.built(_FORWARDING, flags)
    c_void_p.in_dll(library, "find").value = ctypes.cast(_find, c_void_p).value
    create, compile_, sources = nvrtc.nvrtcCreateProgram, nvrtc.nvrtcCompileProgram, []

    def nvrtcCreateProgram(source, *arguments):
        sources.append(source.decode())
        return create(source, *arguments)

    def nvrtcCompileProgram(program, n_options, options):
        state.compiled.append((sources[-1], [option.decode() for option in options]))
        return compile_(program, n_options, options)

    nvrtc.nvrtcCreateProgram, nvrtc.nvrtcCompileProgram = nvrtcCreateProgram, nvrtcCompileProgram
