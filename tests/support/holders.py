"""The ways in which users hold a 1-D array."""

import array as stdlib_array

import numpy as np
import pytest


def need(name):
    return pytest.importorskip(name)


def chunks(array, length):
    return [array[start : start + length] for start in range(0, len(array), length)]


def chunked(array, length):
    return need("pyarrow").chunked_array(chunks(need("pyarrow").array(array), length))


class Stream:
    """An Arrow stream of another library, which can be read once."""

    def __init__(self, array):
        self.capsules = [chunked(array, 130).__arrow_c_stream__()]

    def __arrow_c_stream__(self, requested_schema=None):
        return self.capsules.pop()


def lazy(array, **options):
    return need("dask.array").from_array(array, chunks=-(-len(array) // 3), **options)


def filtered(array):
    padded = lazy(np.stack([array, np.full_like(array, np.nan)], 1).ravel())
    return padded[padded == padded]


def dask_series(array, n_partitions=3):
    return need("dask.dataframe").from_pandas(need("pandas").Series(array), n_partitions)


def quantity(package, array, unit):
    if package == "pint":
        return need("pint").get_application_registry().Quantity(array, unit)
    return array * need({"astropy": "astropy.units"}.get(package, package)).Unit(unit)


HOLDERS = {
    "list": np.ndarray.tolist,
    "buffer": lambda array: stdlib_array.array("d", array),
    "strided, big-endian": lambda array: array[::-1].astype(">f8")[::-1],
    "masked": lambda array: np.ma.MaskedArray(array, array != array),
    "torch": lambda array: need("torch").tensor(array),
    "array-api-strict": lambda array: need("array_api_strict").asarray(array),
    "pandas": lambda array: need("pandas").Series(array, dtype="Float64"),
    "sparse": lambda array: need("pandas").arrays.SparseArray(array, fill_value=need("pandas").NA),
    "polars": lambda array: need("polars").Series(array),
    "polars, small chunks": lambda a: need("polars").from_arrow(chunked(a, 1), rechunk=False),
    "arrow, small chunks": lambda array: chunked(array, 1),
    "arrow, uneven chunks": lambda array: chunked(array, 777),
    "arrow, small dictionaries": lambda array: chunked(array, 9).dictionary_encode(),
    "stream": Stream,
    "awkward": lambda array: need("awkward").Array(array),
    "xarray": lambda array: need("xarray").DataArray(array, dims="row"),
    "xarray on dask": lambda array: need("xarray").DataArray(lazy(array), dims="row"),
    "dask": lazy,
    "dask, unknown length": filtered,
    "dask, masked": lambda array: lazy(np.ma.MaskedArray(array, array != array), asarray=False),
    "dask series": dask_series,
    "astropy": lambda array: quantity("astropy", array, "km"),
    "astropy in dask": lambda array: lazy(quantity("astropy", array, "km"), asarray=False),
}
IN_UNITS = {
    "astropy": lambda array, unit: quantity("astropy", array, unit),
    "unyt": lambda array, unit: quantity("unyt", array, unit),
    "pint": lambda array, unit: quantity("pint", array, unit),
    "pint around dask": lambda array, unit: quantity("pint", lazy(array), unit),
    "pint in dask": lambda array, unit: lazy(quantity("pint", array, unit), asarray=False),
    "astropy in dask": lambda array, unit: lazy(quantity("astropy", array, unit), asarray=False),
    "pint in xarray": lambda array, unit: need("xarray").DataArray(quantity("pint", array, unit)),
}


def zoned(array, zone):
    return need("pandas").Series(array).dt.tz_localize("UTC").dt.tz_convert(zone)


IN_ZONES = {
    "pandas": zoned,
    "list": lambda array, zone: zoned(array, zone).tolist(),
    "polars": lambda array, zone: need("polars").from_pandas(zoned(array, zone)),
    "arrow, small chunks": lambda array, zone: chunked(zoned(array, zone), 1),
    "stream": lambda array, zone: Stream(zoned(array, zone)),
    "dask series": lambda array, zone: dask_series(zoned(array, zone)),
}


def plain(result):
    """The numbers of any result, in NumPy."""
    if isinstance(result, tuple):
        return np.stack(list(map(plain, result)))
    result = getattr(result, "magnitude", result)
    if hasattr(result, "compute"):
        result = result.compute(scheduler="synchronous")
    if hasattr(result, "__dlpack__") and not hasattr(result, "tolist"):
        return np.from_dlpack(result) if hasattr(result, "device") else np.array(result.to_pylist())
    listed = next((name for name in ("to_pylist", "to_list") if hasattr(result, name)), None)
    return np.asarray(getattr(result, listed)() if listed else result).astype(float)
