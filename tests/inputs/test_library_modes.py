"""JAX and Dask in their less usual modes."""

import numpy as np
import pytest

import nubin_xp as nb

from ..support.processes import run_python

CALLS = """
    import numpy as np, nubin_xp as nb
    edges, host = np.geomspace(0.1, 9, 40), np.arange(16, dtype=np.float32).reshape(8, 2) / 2
    bins, features = nb.Bins(edges), nb.FeatureBins([edges, [3]])
    calls = [
        bins.index,
        bins.count,
        features.count,
        lambda x: features.index(x, nan="own", offsets=True),
        lambda x: bins.lookup(x, np.arange(41.0), fill=0),
        lambda x: bins.count(x, weights=x, axis=1),
        lambda x: bins.interp(x, edges**2),
        lambda x: bins.interp(x, np.stack([edges, -edges], axis=-1)),
        lambda x: bins.summarize(x, x).mean,
        lambda x: nb.digitize(x, [1, 2]),
        lambda x: nb.histogram(x, [1, 2, 5], density=True)[0],
        nb.JointBins([edges, [3]]).count,
    ]

    def check(x, wrap=lambda call: call):
        for call in calls:
            np.testing.assert_allclose(np.asarray(wrap(call)(x)), call(host), rtol=1e-5)
"""


@pytest.mark.build
def test_jax_with_strict_promotion_and_with_sharded_arrays():
    pytest.importorskip("jax")
    code = """
    import jax
    from jax.sharding import AxisType, NamedSharding, PartitionSpec
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        check(jax.numpy.asarray(host), jax.jit)
    for kind in AxisType.Auto, AxisType.Explicit:
        mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
        x = jax.device_put(host, NamedSharding(mesh, PartitionSpec("rows")))
        assert bins.index(x).sharding.is_equivalent_to(x.sharding, 2)
        if kind is AxisType.Explicit:
            check(x)
            with jax.set_mesh(mesh):
                check(x, jax.jit)
    print("checked")
    """
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    assert run_python(CALLS + code, **flags) == "checked"


@pytest.mark.build
def test_dask_with_query_planning():
    pytest.importorskip("dask")
    code = """
    import dask.array as da
    assert da.array_expr_enabled()
    x = da.from_array(host, chunks=3)
    assert all(isinstance(call(x), da.Array) for call in calls)
    check(x, lambda call: lambda x: call(x).compute())
    print("checked")
    """
    assert run_python(CALLS + code, DASK_ARRAY__QUERY_PLANNING="True") == "checked"


def test_a_coordinate_is_never_rounded_to_join_a_narrow_library():
    x = pytest.importorskip("jax.numpy").ones(2)
    joint = nb.JointBins([[0], [0.1]])
    assert joint.index((x, np.array([0.0, 0.5]))).tolist() == [2, 3]
    with pytest.raises(TypeError, match="would round"):
        joint.index((x, np.array([0.1, 0.5])))
