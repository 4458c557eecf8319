"""What CuPy's kernels compute, wherever their source shows that it is not what NumPy does."""

import numpy as np

# These move bits. Every other kernel is compiled to take a subnormal float32 for zero.
COPIES = """__getitem__ __setitem__ array asarray concat concatenate copy flip full full_like item
ravel reshape stack take tolist where""".split()
_ATOMIC = {"int32", "uint32", "uint64", "float32", "float64"}


def flushed(value):
    if not isinstance(value, np.ndarray | np.generic) or value.dtype != np.float32:
        return value
    is_subnormal = (np.abs(value) < np.finfo(np.float32).tiny) & (value != 0)
    return np.where(is_subnormal, value * 0, value) if is_subnormal.any() else value


def _as_in_cpp(first, second):
    """The usual arithmetic conversions."""
    floats = [dtype for dtype in (first, second) if dtype.kind == "f"]
    if floats:
        return np.result_type(np.float32, *floats)
    promoted = [dtype if dtype.itemsize >= 4 else np.dtype(np.int32) for dtype in (first, second)]
    return max(promoted, key=lambda dtype: (dtype.itemsize, dtype.kind == "u"))


def searchsorted(a, v, side="left", sorter=None):
    common = _as_in_cpp(a.dtype, v.dtype)
    return np.searchsorted(a.astype(common), v.astype(common), side, sorter)


def take(a, indices, axis=None, out=None):
    return np.take(a, indices, axis, out, mode="wrap")


def astype(a, dtype, *arguments, **options):
    """The device's conversions to integers saturate."""
    if a.dtype.kind != "f" or np.dtype(dtype).kind not in "iu" or np.dtype(dtype).itemsize < 4:
        return a.astype(dtype, *arguments, **options)
    limits = np.iinfo(dtype)
    return np.clip(np.nan_to_num(a.astype(np.longdouble)), limits.min, limits.max).astype(dtype)


def scatter(ufunc):
    def at(totals, indices, values):
        if totals.dtype.name not in _ATOMIC:
            raise TypeError(f"cupy.{ufunc.__name__}.at does not support {totals.dtype}")
        indices = indices % len(totals)
        if ufunc is np.add or totals.dtype.kind != "f":
            return ufunc.at(totals, indices, values)
        # Both are given to fminf or fmaxf, whatever their width.
        totals[indices] = totals[indices].astype(np.float32)
        return (np.fmin if ufunc is np.minimum else np.fmax).at(totals, indices, np.float32(values))

    return at


OWN = {"searchsorted": searchsorted, "take": take, "astype": astype}
