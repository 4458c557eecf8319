"""Which library an array belongs to, where it lives, and how it moves between libraries.

No library is imported here: an array's own library is always loaded already.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar, cast

import array_api_compat
import array_api_compat.numpy
import numpy as np

from ._dtypes import describe, integer_range

Array: TypeAlias = Any
Namespace: TypeAlias = Any
HostArray: TypeAlias = np.ndarray[Any, np.dtype[Any]]
# "traced" arrays have no memory of their own to read: tracers, batched tensors, lazy arrays.
Place: TypeAlias = Literal["cpu", "cuda", "device", "traced"]
Function = TypeVar("Function", bound=Callable[..., Any])


class Library(NamedTuple):
    name: str  # "numpy", "torch", "cupy", "jax", "dask", or the name of another namespace.
    xp: Namespace


NUMPY = Library("numpy", array_api_compat.numpy)
_by_type: dict[type, Library | None] = {np.ndarray: NUMPY}


def library_of(value: object) -> Library | None:
    """The library of an array; None for scalars, lists, columns and the like."""
    try:
        return _by_type[type(value)]
    except KeyError:
        return _by_type.setdefault(type(value), _identify(value))


def _identify(value: Any) -> Library | None:
    if isinstance(value, np.ndarray):
        return NUMPY
    if isinstance(value, np.generic) or not array_api_compat.is_array_api_obj(value):
        return None
    xp = array_api_compat.array_namespace(value)
    return Library(xp.__name__.removeprefix("array_api_compat.").partition(".")[0], xp)


def as_array(value: Any, argument: str = "x") -> tuple[Array, Library]:
    library = library_of(value)
    if library is not None:
        return value, library
    try:
        return np.asarray(value), NUMPY
    except ValueError as error:
        raise ValueError(f"{argument} cannot be read as an array: {error}") from error


def mask_of(array: Any) -> HostArray | None:
    """The mask of a masked array, in its shape."""
    # NumPy loads numpy.ma only on use.
    if type(array) is not np.ndarray and "numpy.ma" in sys.modules and np.ma.isMaskedArray(array):
        return np.broadcast_to(np.ma.getmask(array), array.shape)
    return None


def place_of(array: Array, library: Library) -> Place:
    if library is NUMPY:
        return "cpu"
    if library.name == "torch":
        if not is_plain_tensor(array):
            return "traced"
        return "cpu" if array.is_cpu else "cuda" if array.is_cuda else "device"
    if library.name in ("cupy", "dask"):
        return "cuda" if library.name == "cupy" else "traced"
    if library.name == "jax":
        if isinstance(array, sys.modules["jax"].core.Tracer):
            return "traced"
        return "cpu" if all(each.platform == "cpu" for each in array.devices()) else "device"
    return "cpu" if "cpu" in str(device_of(array, library)).lower() else "device"


def is_plain_tensor(tensor: Array) -> bool:
    """Whether reading the tensor's memory directly would go unnoticed by torch."""
    torch = sys.modules["torch"]
    return not (
        type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
    )


def device_of(array: Array, library: Library) -> Any:
    """The device for arrays that are to be combined with this one."""
    if library.name in ("numpy", "dask"):
        return "cpu"
    if library.name == "jax":
        # An array with no device of its own follows tracers and sharded arrays.
        device = getattr(array, "device", None) if place_of(array, library) != "traced" else None
        return device if isinstance(device, sys.modules["jax"].Device) else None
    return array.device


def dtype_named(name: str, library: Library, device: Any) -> Any:
    """The library's dtype of that name, or None if it or the device has none."""
    if library.name in ("numpy", "cupy", "dask"):
        return None if name == "bfloat16" else np.dtype(name)
    if library.name == "torch":
        lacking = name == "float64" and device.type == "mps"
        return None if lacking else getattr(sys.modules["torch"], name, None)
    if library.name == "jax":
        dtype = sys.modules["jax"].dtypes.canonicalize_dtype(name)
        return dtype if dtype == name and hasattr(library.xp, name) else None
    return library.xp.__array_namespace_info__().dtypes(device=device).get(name)


def widest(kind: str, library: Library, device: Any) -> Any:
    """The 64-bit dtype of a kind ("int", "uint" or "float"), or else the 32-bit one."""
    dtype = dtype_named(f"{kind}64", library, device)
    return dtype_named(f"{kind}32", library, device) if dtype is None else dtype


def index_dtype(library: Library, device: Any) -> Any:
    return np.dtype(np.intp) if library is NUMPY else widest("int", library, device)


def to_host(value: Any) -> HostArray:
    """The same values in NumPy, with bfloat16 widened. The result may share memory."""
    array, library = as_array(value)
    if library.name == "torch":
        tensor = array.detach().cpu().resolve_conj().resolve_neg()
        if describe(tensor.dtype).kind == "V":
            raise TypeError(f"NumPy has no dtype like {tensor.dtype}")
        array = memory_view(tensor, library)
        if describe(tensor.dtype).name == "bfloat16":
            return np.asarray(array.astype(np.uint32) << 16).view(np.float32)
    elif library.name == "cupy":
        array = array.get()
    elif library.name not in ("numpy", "jax", "dask"):
        first_device = library.xp.__array_namespace_info__().default_device()
        array = np.from_dlpack(array_api_compat.to_device(array, first_device))
    array = np.asarray(array)
    described = describe(array.dtype)
    return array if described.kind == "V" else array.astype(described.host, copy=False)


def from_host(array: HostArray, library: Library, device: Any, argument: str = "edges") -> Array:
    """A NumPy array in another library, narrowed to 32 bits if that has nothing wider."""
    if library is NUMPY:
        return array
    kind, name = array.dtype.kind, array.dtype.name
    if dtype_named(name, library, device) is None:
        family = {"i": "int", "u": "uint", "f": "float"}.get(kind)
        if family is None and name != "complex128":
            raise TypeError(f"{argument} has dtype {name}, which {library.name} lacks")
        narrow = describe(widest(family, library, device)).host if family else np.dtype("c8")
        if kind in "iu" and array.size:
            least, most = integer_range(narrow)
            if int(array.min()) < least or int(array.max()) > most:
                raise ValueError(f"{argument} does not fit {narrow}, the widest in {library.name}")
        array = array.astype(narrow)
    array = np.array(array, order="C")
    if library.name == "torch":
        return sys.modules["torch"].tensor(array, device=device)
    return library.xp.asarray(array, device=device)


def move(value: Any, library: Library, device: Any, argument: str) -> Array:
    """Any array or sequence, in the given library and on the given device."""
    array, source = as_array(value)
    if source != library:
        moved = from_host(to_host(array), library, device, argument)
        own_dtype = describe(array.dtype).name
        if own_dtype == "bfloat16" and (dtype := dtype_named(own_dtype, library, device)):
            return library.xp.astype(moved, dtype)
        return moved
    if library is NUMPY:
        return np.asarray(array)
    if device is None or device_of(array, library) in (device, None):
        return array
    return array_api_compat.to_device(array, device)


class _Memory:
    __slots__ = ("__array_interface__", "owner")

    def __init__(self, owner: Array, interface: dict[str, Any]) -> None:
        self.owner = owner
        self.__array_interface__ = interface


def memory_view(array: Array, library: Library) -> HostArray:
    """A NumPy array over the memory of a NumPy, torch or CuPy array; bfloat16 is uint16.

    For an array on a GPU, only the address, shape and strides mean anything. `Tensor.numpy`
    would not do: it refuses some tensors, and marks the rest as no longer resizable.
    """
    if library is NUMPY:
        return array
    dtype = describe(array.dtype)
    typestr = "u2" if dtype.name == "bfloat16" else dtype.host.str
    if library.name == "torch":
        address = array.data_ptr()
        strides = tuple([step * dtype.itemsize for step in array.stride()])
    else:
        address, strides = array.data.ptr, array.strides
    if not address:  # Empty, or one of torch's lazy zero tensors.
        return np.zeros(array.shape, typestr)
    interface = {
        "data": (address, False),
        "shape": array.shape,
        "strides": strides,
        "typestr": typestr,
        "version": 3,
    }
    return np.asarray(_Memory(array, interface))


def untraced(function: Function) -> Function:
    """Keep torch.compile out: it would redo our NumPy calls in torch, by other rules."""
    hidden = None

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        nonlocal hidden
        if "torch._dynamo" not in sys.modules or not _dynamo_is_watching():
            return function(*args, **kwargs)
        if hidden is None:
            hidden = sys.modules["torch"].compiler.disable(function)
        return hidden(*args, **kwargs)

    return cast(Function, wrapper)


def _dynamo_is_watching() -> bool:
    torch = sys.modules["torch"]
    return torch.compiler.is_dynamo_compiling() or bool(
        torch._C._dynamo.eval_frame.get_eval_frame_callback()
    )
