"""A missing value lands in a real bin only if the caller asks for that."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support.backends import where
from ..support.spies import without_fast_path

BINS = nb.Bins([1, 4, 10])
FULL = nb.Bins(np.arange(255))  # Its slots fill uint8.
FEATURES = nb.FeatureBins([[0], [10, 20]])
JOINT = nb.JointBins([[0], [10, 20]])
X = [0.5, np.nan, 99]
ROWS = [[1, np.nan], [np.nan, 15]]
COLOURS = np.arange(16, dtype=np.uint8).reshape(4, 4)
NAMED = nb.FeatureBins({"a": [0], "b": [10, 20]})
# Each call has no room for a missing value. It takes x, and then a choice.
NO_ROOM = {
    "uint8": lambda x, choice=None: FULL.index(x, dtype="uint8", nan=choice),
    "offsets": lambda x, choice=None: NAMED.index({"a": x, "b": x}, offsets=True, nan=choice),
    "joint": lambda x, choice=None: nb.JointBins([range(15), range(15)]).index(
        (x, x), dtype="uint8", nan=choice
    ),
    "integers": lambda x, choice=None: BINS.lookup(x, np.int32([5, 6, 7, 8]), fill=choice),
    "bools": lambda x, choice=None: BINS.lookup(x, [True, False, True, False], fill=choice),
    "colours": lambda x, choice=None: BINS.lookup(x, COLOURS, fill=choice),
    "vectors": lambda x, choice=None: BINS.lookup(x, COLOURS[:, :3], fill=choice),
}
without_room = pytest.mark.parametrize("call", NO_ROOM.values(), ids=NO_ROOM)


def test_a_missing_value_gets_a_code_of_its_own(backend):
    for _ in range(2):  # The second call may take the fast path.
        assert backend.run(BINS.index, backend.array(X)).tolist() == [0, 4, 3]
        assert backend.run(FEATURES.index, backend.array(ROWS)).tolist() == [[1, 3], [2, 1]]
        assert backend.run(JOINT.index, backend.array(ROWS)).tolist() == [6, 6]


def test_a_float_table_gives_nan(backend):
    for _ in range(2):
        found = backend.run(BINS.lookup, backend.array(X), backend.array([5.0, 6, 7, 8]))
        assert_array_equal(found, [5, np.nan, 8])
    found = backend.run(BINS.lookup, backend.array(X), backend.array(COLOURS.astype("f4")))
    assert_array_equal(found, [COLOURS[0], [np.nan] * 4, COLOURS[3]])


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
def test_each_float_dtype_has_its_nan(strided_backend, dtype):
    x, table = strided_backend.array(X), strided_backend.array([5, 6, 7, 8], dtype)
    for _ in range(2):
        assert_array_equal(strided_backend.run(BINS.lookup, x, table), [5, np.nan, 8])


def test_last_gives_the_results_of_the_release_before(backend):
    x, rows = backend.array(X), backend.array(ROWS)
    for _ in range(2):
        assert backend.run(BINS.index, x, nan="last").tolist() == [0, 3, 3]
        assert backend.run(JOINT.index, rows, nan="last").tolist() == [5, 4]
        codes = backend.run(FEATURES.index, rows, nan="last", offsets=True)
        assert codes.tolist() == [[1, 4], [1, 3]]
        for table in [5, 6, 7, 8], [5.0, 6, 7, 8]:
            found = backend.run(BINS.lookup, x, backend.array(table), fill="last")
            assert found.tolist() == [5, 8, 8]


@without_room
@where(lambda backend: not backend.is_on_device)
@pytest.mark.parametrize("size", [3, 300_000])
def test_with_no_room_only_a_missing_value_raises(backend, call, size):
    host = np.linspace(-1, 300, size, dtype=np.float32)
    x = backend.array(host)
    for _ in range(2):
        assert_array_equal(backend.host(call(x)), call(host, "last"))
    host[-2] = np.nan
    with pytest.raises(ValueError, match=r'x has a missing value.*(nan|fill)="last"'):
        call(backend.array(host))


@without_room
@where(lambda backend: backend.is_on_device or backend.library == "jax")
def test_a_device_or_a_jit_asks_for_a_choice_if_x_could_be_missing(backend, call):
    with pytest.raises(ValueError, match=r'cannot look for a missing value.*(nan|fill)="last"'):
        backend.run(call, backend.array([1.0, 5]))
    assert_array_equal(backend.run(call, backend.array([1, 5])), call(np.array([1, 5])))


@without_room
def test_nulls_and_lazy_chunks_raise_too(call):
    pl, da = pytest.importorskip("polars"), pytest.importorskip("dask.array")
    with pytest.raises(ValueError, match="x has a missing value"):
        call(pl.Series([1, None]))
    lazy = call(da.from_array(np.array(X), 1))
    with pytest.raises(ValueError, match="x has a missing value"):
        lazy.compute()
    assert_array_equal(lazy[:1].compute(), call(np.array(X[:1])))


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_nat_is_missing(engine):
    bins, x = nb.Bins(np.array([5], "M8[s]")), np.array([1, "NaT", 9], "M8[s]")
    with nb.config(engine=engine):
        assert bins.index(x).tolist() == [0, 2, 1]
        with pytest.raises(ValueError, match="x has a missing value"):
            bins.lookup(x, [1, 2])


@without_room
def test_a_masked_result_shows_what_is_missing(call):
    x = np.ma.array([0.5, np.nan, 99, 2], mask=[0, 0, 0, 1])
    found = call(x)
    assert found.mask.reshape(4, -1).all(axis=1).tolist() == [False, True, False, True]
    assert_array_equal(found.data[::2], call(x.data[::2]))
    assert x.mask.tolist() == [False, False, False, True]
    lazy = call(pytest.importorskip("dask.array").from_array(x, 2, asarray=False))
    assert_array_equal(lazy.compute().mask, found.mask)


def test_out_decides_whether_there_is_room():
    for way in without_fast_path, nb.config:
        with way():
            assert_array_equal(BINS.lookup(X, [5, 6, 7, 8], out=np.empty(3)), [5, np.nan, 8])
            assert FULL.index(X, out=np.empty(3, np.int16)).tolist() == [1, 256, 100]
            with pytest.raises(ValueError, match="leave no code for it in uint8"):
                FULL.index(X, out=np.empty(3, np.uint8))


def test_cancelled_flights_are_not_paid():
    delays = np.array([10, 130, 500, np.nan])
    assert np.nansum(nb.Bins([120, 180, 240]).lookup(delays, [0.0, 250, 400, 600])) == 850


@pytest.mark.parametrize("dtype", [">i2", ">u4", ">f2"])
@pytest.mark.parametrize("entry", [(), (2,), (3,)])
def test_fill_reaches_an_out_in_the_other_byte_order(numpy_backend, dtype, entry):
    table, out = np.ones((2, *entry), dtype[1:]), np.zeros((2, *entry), dtype)
    nb.Bins([1]).lookup([0, np.nan], table, fill=5, out=out)
    assert (out[0] == 1).all()
    assert (out[1] == 5).all()


def test_a_fill_is_converted_to_the_unit_of_the_table():
    u = pytest.importorskip("astropy.units")
    assert BINS.lookup([np.nan], [1, 2, 3, 4] * u.barn, fill=500 * u.mbarn).tolist() == [0.5]


def test_other_words_are_refused():
    with pytest.raises(ValueError, match="'own' or 'last', not 'first'"):
        BINS.index(X, nan="first")
    for table in COLOURS, COLOURS[0]:
        with pytest.raises(TypeError, match="fill must be a number, not 'own'"):
            BINS.lookup(X, table, fill="own")
