"""Seeded edges that strain each grid, and the values that are hardest to bin against them."""

import math

import numpy as np

from . import oracle

INTEGERS = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
FLOATS = ["float16", "float32", "float64"]
DTYPES = ["bool", *INTEGERS, *FLOATS, "bfloat16", "longdouble"]


def any_bits(rng, dtype, n):
    """Values with random bit patterns, so they span subnormal to huge."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(n) < 0.5
    if dtype.itemsize > 8:
        digits = rng.integers(-(2**63), 2**63, n).astype(dtype)
        return np.ldexp(digits, rng.integers(-1200, 1200, n))
    return np.frombuffer(rng.bytes(n * dtype.itemsize), dtype).copy()


def extremes(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind != "f":
        info = np.iinfo(dtype)
        return np.array([info.min, info.min + 1, 0, 1, info.max - 1, info.max], dtype)
    info = np.finfo(dtype)
    positive = np.array([0, info.smallest_subnormal, info.tiny, 1, info.max, np.inf], dtype)
    return np.concatenate([-positive, positive])


def _cast(values, dtype):
    if np.dtype(dtype).kind in "iu":
        info = np.iinfo(dtype)
        values = np.array([max(info.min, min(int(each), info.max)) for each in values], object)
    return np.asarray(values).astype(dtype)


def _adjacent(rng, dtype, n):
    """Runs of neighbours one ulp apart."""
    runs = [any_bits(rng, dtype, 1 + n // 16)]
    for _ in range(15):
        last = runs[-1]
        runs.append(np.nextafter(last, last * 0 + np.inf) if last.dtype.kind == "f" else last + 1)
    return np.concatenate(runs).astype(dtype)


FAMILIES = {
    "uniform": lambda rng, dtype, n: _cast(rng.uniform(-100, 100, n), dtype),
    "lognormal": lambda rng, dtype, n: _cast(rng.lognormal(0, 3, n), dtype),
    "signed geometric": lambda rng, dtype, n: _cast(
        rng.choice([-1, 1], n) * 10 ** rng.uniform(-9, 9, n), dtype
    ),
    "clusters": lambda rng, dtype, n: _cast(
        rng.choice([-1e4, 3, 2e4], n) * (1 + 1e-6 * rng.normal(size=n)), dtype
    ),
    "repeats": lambda rng, dtype, n: _cast(rng.choice(rng.normal(0, 50, 5).round(), n), dtype),
    "sentinels": lambda rng, dtype, n: np.append(_cast(rng.random(n), dtype), extremes(dtype)),
    "past 2**53": lambda rng, dtype, n: _cast(
        [2 ** int(rng.choice([24, 31, 53, 63])) + int(k) for k in rng.integers(-9, 9, n)], dtype
    ),
    "subnormal": lambda rng, dtype, n: _cast(
        rng.integers(-50, 50, n) * rng.choice([5e-324, 2.0**-149, 2.0**-24]), dtype
    ),
    "adjacent": _adjacent,
    "any bits": any_bits,
}


def edges(rng, family, dtype, n):
    with np.errstate(all="ignore"):
        values = FAMILIES[family](rng, dtype, n)
    return np.sort(values[values == values])


def probes(rng, edges, dtype, n_random=16):
    """Every edge and its two neighbours in `dtype`, with extremes and random values."""
    if dtype == "bfloat16":
        bits = probes(rng, edges, "float32", n_random).view(np.uint32) >> 16
        return (np.concatenate([bits - 1, bits, bits + 1]) << 16).view(np.float32)
    dtype = np.dtype(dtype)
    parts = [extremes(dtype), any_bits(rng, dtype, n_random)]
    with np.errstate(all="ignore"):
        if dtype.kind == "f":
            near = edges.astype(dtype)
            infinity = dtype.type(np.inf)
            parts += [near, np.nextafter(near, infinity), np.nextafter(near, -infinity)]
            parts.append(np.array([np.nan, -np.nan], dtype))
        elif dtype.kind != "b":
            whole = [math.floor(each) for each in oracle.exact(edges) if abs(each) != math.inf]
            parts.append(_cast([each + step for each in whole for step in (-1, 0, 1)], dtype))
    return rng.permutation(np.concatenate(parts))


def is_normal(values, dtype=None):
    """False where a value is subnormal in `dtype`, and so may be flushed."""
    dtype = np.dtype(dtype or values.dtype)
    if dtype.kind != "f" or dtype.itemsize == 2:
        return np.ones(values.shape, bool)
    with np.errstate(all="ignore"):
        return ~((values != 0) & (np.abs(values) < np.finfo(dtype).tiny))
