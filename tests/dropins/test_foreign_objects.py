"""Each drop-in gives what its NumPy function gives, on the objects of other libraries.

A new drop-in joins with a line in CALLS, and a new kind of object with one in OBJECTS.
"""

import array
import ctypes
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.backends import where
from ..support.holders import need

EDGES = [-3, 0.5, 1, 2, 100, 200, 32768, 60000]
NUMBERS = np.random.default_rng(31).integers(0, 120, (6, 2))
IMAGE_MODES = "1 L P LA La PA RGB RGBA RGBa RGBX CMYK YCbCr LAB HSV I F I;16 I;16L I;16B I;16N"


def ramp(like):
    """Plain numbers in the shape of an object."""
    shape = np.shape(like)
    return np.arange(np.prod(shape), dtype=float).reshape(shape) % 5


# The axes that the object must have, or None for any; and the call, given numpy or nubin_xp.
CALLS = {
    "digitize": (None, lambda xp, held: xp.digitize(held, EDGES)),
    "digitize, right": (None, lambda xp, held: xp.digitize(held, EDGES[::-1], True)),
    "searchsorted": (None, lambda xp, held: xp.searchsorted(EDGES, held)),
    "interp": (None, lambda xp, held: xp.interp(held, EDGES, ramp(EDGES))),
    "histogram": (None, lambda xp, held: xp.histogram(held, EDGES)[0]),
    "even histogram": (None, lambda xp, held: xp.histogram(held, 4, (0, 256))),
    "histogram of own range": (None, lambda xp, held: xp.histogram(held, 3)),
    "histogram, as weights": (None, lambda xp, held: xp.histogram(ramp(held), 2, weights=held)[0]),
    "histogram2d": (1, lambda xp, held: xp.histogram2d(held, ramp(held), [EDGES, 2])),
    "histogramdd": (2, lambda xp, held: xp.histogramdd(held, 2)[0]),
    "digitize, as bins": (1, lambda xp, held: xp.digitize(EDGES, held)),
    "searchsorted, as a": (1, lambda xp, held: xp.searchsorted(held, EDGES)),
    "histogram, as bins": (1, lambda xp, held: xp.histogram(EDGES, held)),
    "interp, as knots": (1, lambda xp, held: xp.interp(EDGES, held, held)),
}
# The rows of docs/migration.md that these calls meet, as what NumPy needs to give our answer.
LISTED_DIFFERENCES = {
    # Dtype of `histogram`'s weighted totals: NumPy's narrow ones wrap or round.
    "histogram, as weights": lambda held: np.asarray(held).astype(float),
}


def image(mode, folder):
    pillow, rng = need("PIL.Image"), np.random.default_rng(len(mode))
    if mode == "F":
        return pillow.fromarray(rng.uniform(-9, 300, (6, 2)).astype("f4"))
    n_bytes = len(pillow.new(mode, (2, 6)).tobytes())
    return pillow.frombytes(mode, (2, 6), rng.bytes(n_bytes))


def hdf5(numbers, folder):
    return need("h5py").File(folder / "a.h5", "w").create_dataset("a", data=numbers)


def netcdf(numbers, folder, **attributes):
    file = need("netCDF4").Dataset(folder / "a.nc", "w")
    dims = [file.createDimension(f"d{i}", n) for i, n in enumerate(numbers.shape)]
    variable = file.createVariable("a", numbers.dtype, dims)
    variable.setncatts(attributes)
    variable[...] = numbers
    return variable


STORES = {
    "h5py": hdf5,
    "h5py, big-endian": lambda numbers, folder: hdf5(numbers.astype(">i2"), folder),
    "zarr": lambda numbers, folder: need("zarr").array(numbers, chunks=(2,) * numbers.ndim),
    "netCDF4": netcdf,
    "netCDF4, packed": functools.partial(netcdf, scale_factor=0.5, units="m"),
    "memoryview": lambda numbers, folder: memoryview(numbers.astype("f4")),
    "memoryview, strided": lambda numbers, folder: memoryview(numbers.repeat(2, 0)[::2]),
    "ctypes": lambda numbers, folder: np.ctypeslib.as_ctypes(numbers.copy()),
}
NETCDF_WARNINGS = pytest.mark.filterwarnings(
    "ignore:numpy.* size changed:RuntimeWarning", "ignore:__array__ implementation doesn't accept"
)
COLUMN = np.unique(NUMBERS)
# The number of axes, and what makes the object in a folder.
OBJECTS = {
    **{
        f"Pillow {mode}": (
            2 if len(mode) == 1 or ";" in mode else 3,
            functools.partial(image, mode),
        )
        for mode in IMAGE_MODES.split()
    },
    **{
        f"{name}, {numbers.ndim}-D": (numbers.ndim, functools.partial(store, numbers))
        for name, store in STORES.items()
        for numbers in (COLUMN, NUMBERS)
    },
    **{
        f"array.array {code}": (1, lambda folder, code=code: array.array(code, COLUMN.tolist()))
        for code in "bBhHiIlLqQfd"
    },
    "bytearray": (1, lambda folder: bytearray(COLUMN.tolist())),
    "ctypes of doubles": (1, lambda folder: (ctypes.c_double * 3)(0.5, 2, 150)),
}


@pytest.mark.filterwarnings("ignore:Converting input from bool:RuntimeWarning")  # NumPy's own.
@NETCDF_WARNINGS
@pytest.mark.parametrize("kind", OBJECTS)
def test_each_drop_in_agrees_with_numpy(kind, tmp_path):
    ndim, make = OBJECTS[kind]
    held = make(tmp_path)
    for name, (wanted_ndim, call) in CALLS.items():
        if wanted_ndim not in (None, ndim):
            continue
        theirs = call(np, LISTED_DIFFERENCES.get(name, np.asarray)(held))
        for engine in "auto", "portable":
            try:
                with nb.config(engine=engine):
                    ours = call(nb, held)
            except TypeError:  # Only where NumPy's function refuses the object too.
                with pytest.raises(TypeError):
                    call(np, held)
                continue
            pairs = zip(ours, theirs, strict=True) if type(ours) is tuple else [(ours, theirs)]
            for found, expected in pairs:
                assert np.shape(found) == np.shape(expected), name
                assert_allclose(found, expected, rtol=1e-6, err_msg=name)


class ArrayWithArrow:
    """An array whose Arrow form is its flat storage."""

    dtype = NUMBERS.dtype

    def __array__(self, dtype=None, copy=None):
        return NUMBERS

    def __arrow_c_array__(self, requested_schema=None):
        return need("pyarrow").array(NUMBERS.ravel()).__arrow_c_array__()


class ColumnWithNulls(ArrayWithArrow):
    null_count = 1

    def __arrow_c_array__(self, requested_schema=None):
        return need("pyarrow").array([1, None]).__arrow_c_array__()


def test_arrow_is_preferred_only_where_numpy_would_miss_something():
    assert_array_equal(nb.digitize(ArrayWithArrow(), EDGES), np.digitize(NUMBERS, EDGES))
    assert nb.Bins([0]).count(ColumnWithNulls()).tolist() == [0, 1]


def test_every_mode_of_pillow_is_listed():
    assert set(need("PIL.Image").MODES) <= set(IMAGE_MODES.split())


@where(lambda kind: not kind.startswith("netCDF4"))  # Its variables may have a mask.
@pytest.mark.parametrize("kind", OBJECTS)
def test_a_method_reads_what_numpy_reads(kind, tmp_path):
    held, bins = OBJECTS[kind][1](tmp_path), nb.Bins(EDGES)
    slots = np.digitize(held, EDGES)
    assert_array_equal(bins.index(held), slots, strict=True)
    assert_array_equal(bins.count(held), np.bincount(slots.ravel(), minlength=bins.n_slots))


@NETCDF_WARNINGS
@pytest.mark.parametrize("name", CALLS)
def test_the_fill_values_of_a_netcdf_variable_are_never_taken_for_data(name, tmp_path):
    ndim, call = CALLS[name]
    numbers = NUMBERS if ndim == 2 else COLUMN
    with pytest.raises(TypeError, match="NumPy would ignore its mask"):
        call(nb, netcdf(np.ma.masked_equal(numbers, numbers.max()), tmp_path))


MASKED = np.ma.masked_equal([1.0, 2, 9], 9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: nb.digitize(MASKED, [0, 2**70]),
        lambda: nb.searchsorted([1j], v=MASKED),
        lambda: nb.searchsorted(["a"], np.ma.masked_equal(["a", "b"], "b")),
        lambda: nb.histogram(MASKED, 2, weights=[1j, 1, 1]),
        lambda: nb.histogram([1, 2, 3], 2, weights=MASKED * 1j),
        lambda: nb.histogram(need("polars").Series([1, None]), [0, 2**70]),
        lambda: nb.histogramdd([MASKED, [1, 2, 2**70]]),
        lambda: nb.interp(MASKED, [0, 2**70], [0, 1]),
    ],
)
def test_a_call_that_only_numpy_can_serve_never_drops_a_mask(call):
    with pytest.raises(TypeError, match="NumPy would ignore its mask"):
        call()


def test_a_memory_map_is_read_and_written_as_a_plain_array(tmp_path):
    mapped, out = (np.memmap(tmp_path / name, np.intp, "w+", shape=COLUMN.shape) for name in "ab")
    mapped[:] = COLUMN
    for engine in "auto", "portable":
        with nb.config(engine=engine):
            assert nb.searchsorted(mapped, 50.5) == np.searchsorted(COLUMN, 50.5)
            assert type(nb.digitize(mapped, EDGES)) is np.ndarray
            assert nb.Bins(EDGES).index(mapped, out=out) is out
        assert_array_equal(out, np.digitize(COLUMN, EDGES))
