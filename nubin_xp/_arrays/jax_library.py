"""JAX. This is imported only once JAX itself has been."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import Device, HostArray, LibraryDType, Where
from .library import Compiler, standard_library


def _device_of(array: Any) -> Device:
    """Return the array's device, or None for a tracer or a sharded array, which others follow."""
    device = None if isinstance(array, jax.core.Tracer) else array.device
    return device if isinstance(device, jax.Device) else None


def _where(array: Any) -> Where:
    key = _device_of(array), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if isinstance(array, jax.core.Tracer):
        return "traced", key
    devices = array.devices() if key[0] is None else key[:1]
    return "cpu" if all(device.platform == "cpu" for device in devices) else "device", key


def _dtype_named(name: str, device: Device) -> LibraryDType | None:
    dtype = jax.dtypes.canonicalize_dtype(name)
    return dtype if dtype == name and hasattr(jnp, name) else None


def _to_host(array: Any) -> HostArray:
    if isinstance(array, jax.core.Tracer):
        raise TypeError(
            "this needs the values of an array that JAX is tracing; "
            "call it outside jax.jit, jax.vmap and jax.grad, and pass the result in"
        )
    return np.asarray(array)


def _from_host(array: HostArray, device: Device) -> Any:
    return jax.device_put(np.array(array, order="C"), device)


@contextlib.contextmanager
def _lenient_promotion(device: Device) -> Iterator[None]:
    """Allow JAX's standard rank and dtype promotion, even if the caller set it to strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _call_with_auto_sharding(
    function: Callable[..., Any], arrays: list[Any], keeps_shape: bool
) -> Any:
    """Call a function, and let XLA shard it. Explicit sharding needs a rule for each gather."""
    shardings = [jax.typeof(array).sharding for array in arrays] if hasattr(jax, "typeof") else []
    explicit = [sharding for sharding in shardings if getattr(sharding.mesh, "explicit_axes", ())]
    if not explicit:
        return function(*arrays)
    whole = jax.sharding.PartitionSpec()
    spec = shardings[0].spec if keeps_shape else whole
    automatic = jax.sharding.auto_axes(function, out_sharding=spec)
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return automatic(*arrays)
    mesh = next(array.sharding.mesh for array in arrays if hasattr(array.sharding, "mesh"))
    with jax.set_mesh(mesh):
        return jax.jit(automatic)(*arrays)


def _fail_if(array: Any, flag: Any, message: str) -> Any:
    """Return the array, and raise ValueError when the program runs if the flag is set.

    Only then is the host called. The result needs that call, or XLA would drop it.
    """

    def check(flags: Any) -> HostArray:
        if np.any(flags):  # Under `vmap` both branches run.
            raise ValueError(message)
        return np.zeros(np.shape(flags), array.dtype)

    if not isinstance(flag, jax.core.Tracer):
        check(flag)
        return array
    zero = jnp.zeros((), array.dtype)
    call = functools.partial(jax.pure_callback, check, zero, flag, vmap_method="broadcast_all")
    return array + jax.lax.cond(flag, call, lambda: zero)


@jax.custom_jvp
def _zeros_with_gradient(array: Any) -> Any:
    """Return zeros with the array's gradient. XLA drops the array unless that is taken."""
    return jnp.zeros_like(array)


_zeros_with_gradient.defjvp(lambda arrays, tangents: (_zeros_with_gradient(*arrays), *tangents))

JAX = standard_library(jnp).replace(
    where=_where,
    device_of=_device_of,
    dtype_named=_dtype_named,
    to_host=_to_host,
    is_viewable=True,
    from_host=_from_host,
    context=_lenient_promotion,
    constants=jax.ensure_compile_time_eval,  # A cached table must hold no tracer.
    # With `keep_unused`, every argument has a say in the device.
    compiler=Compiler(
        functools.partial(jax.jit, keep_unused=True), _call_with_auto_sharding, _fail_if
    ),
    # Unlike indexing, this adds no select for negative indices, which can cost more than the load.
    take=lambda table, indices: jnp.take(table, indices, axis=0, mode="clip"),
    # Of a Python number that is differentiated, JAX would give back a number and no array.
    detach=lambda array: jnp.asarray(jax.lax.stop_gradient(array)),
    gradient_alone=_zeros_with_gradient,
    carries_gradient=lambda array: isinstance(array, jax.core.Tracer),
    scatter=lambda totals, indices, values, how: getattr(totals.at[indices], how)(values),
    searches_nan_last=True,
    searches_nan_edges=True,
    searches_exactly=lambda edges, values: edges is values and edges.kind in "iuf",
    has_bit_view=lambda: True,
    chunk_size=None,
    is_mutable=lambda array: False,
    span=None,
)
