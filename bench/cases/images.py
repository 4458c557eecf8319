"""8- and 16-bit images, beside what an expert would use: OpenCV, ihist, and a table of all values.

The peers' tables are made before the clock starts, and their tallies are binned within it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import race_functions
from ..data import Array
from ..libraries import need
from ..model import Case, Contender, Makers, Setup


def cases() -> Iterator[Case]:
    yield Case("image/uint8/count", partial(_set_up_count, 8), quick=True)
    yield Case("image/uint8/count, smooth", partial(_set_up_count, 8, is_smooth=True))
    yield Case("image/uint16/count", partial(_set_up_count, 12))
    yield Case("image/uint8/lookup", _set_up_lookup, quick=True)
    for dtype, bits in ("uint8", 8), ("uint16", 16):
        yield Case(f"image/{dtype}/interp", partial(_set_up_interp, bits))
    yield Case("image/rgb/count", _set_up_rgb_count)
    yield Case("image/rgb/lookup", _set_up_rgb_lookup)


def _make_image(bits: int, *channels: int, is_smooth: bool = False) -> Array:
    """Return about 10M values. A smooth image repeats them, which slows a tally."""
    shape = data.scale_size(2500 // max(channels, default=1)), 4000, *channels
    dtype = np.min_scalar_type(2**bits - 1)
    image = np.random.default_rng(1).integers(0, 2**bits, shape, dtype)
    return np.sort(image, axis=1, stable=True) if is_smooth else image


def _make_edges(bits: int, seed: int = 0) -> tuple[Array, Array]:
    """Return 255 edges, and the slot of each value that so many bits hold."""
    edges = data.edges("random", 255, seed) * 2**bits
    return edges, edges.searchsorted(np.arange(2**bits), "right")


def _race_tallies(
    image: Array, bits: int, bin_tallies: Callable[[Array], Array], expected: Array
) -> Makers:
    """Return peers that tally each channel's raw values. `bin_tallies` takes a row for each."""
    columns = image.reshape(image.shape[0] * image.shape[1], -1).T
    size = 2**bits

    def tally_by_numpy(numpy: Any) -> Array:
        return [numpy.bincount(column, minlength=size) for column in columns]

    def tally_by_opencv(cv2: Any) -> Array:
        return [cv2.calcHist([image], [c], None, [size], [0, size]) for c in range(len(columns))]

    def tally_by_ihist(ihist: Any) -> Array:
        return ihist.histogram(image, bits=bits, parallel=False)

    def make(module: str, tally: Callable[[Any], Array]) -> Contender:
        library = need(module)
        return Contender(lambda: bin_tallies(np.reshape(tally(library), (-1, size))), expected)

    return {
        "np.bincount": partial(make, "numpy", tally_by_numpy),
        "cv2.calcHist": partial(make, "cv2", tally_by_opencv),
        "ihist": partial(make, "ihist", tally_by_ihist),
    }


def _set_up_count(bits: int, is_smooth: bool = False) -> Setup:
    image, (edges, slots) = _make_image(bits, is_smooth=is_smooth), _make_edges(bits)
    expected = np.bincount(slots[image].ravel(), minlength=256)

    def bin_tallies(tallies: Array) -> Array:
        return np.bincount(slots, tallies[0], 256).astype(np.int64)

    ours = race_functions({"native": partial(nb.Bins(edges).count, image)}, expected)
    return Setup(image.size, ours | _race_tallies(image, bits, bin_tallies, expected))


def _set_up_rgb_count() -> Setup:
    image = _make_image(8, 3)
    edges, slots = zip(*(_make_edges(8, seed) for seed in range(3)), strict=True)
    expected = np.stack([np.bincount(slots[c][image[..., c]].ravel(), None, 256) for c in range(3)])

    def bin_tallies(tallies: Array) -> Array:
        return np.array([np.bincount(slots[c], tallies[c], 256) for c in range(3)], np.int64)

    ours = race_functions({"native": partial(nb.FeatureBins(edges).count, image)}, expected)
    return Setup(image.size, ours | _race_tallies(image, 8, bin_tallies, expected))


def _race_tables(ours: Callable[[], Array], image: Array, lut: Array) -> Setup:
    """Race against `lut`, which holds the result for each raw value."""
    expected = lut[image]
    functions = {"native": ours, "lut[x]": lambda: lut[image], "np.take": lambda: lut.take(image)}
    makers = race_functions(functions, expected)
    makers["cv2.LUT"] = lambda: Contender(partial(need("cv2").LUT, image, lut), expected)
    return Setup(image.size, makers, None, ["cv2.LUT"])  # Older versions take only 8 bits.


def _set_up_lookup() -> Setup:
    image, (edges, slots) = _make_image(8), _make_edges(8)
    levels = np.random.default_rng(2).permutation(256).astype(np.uint8)
    return _race_tables(partial(nb.Bins(edges).lookup, image, levels), image, levels[slots])


def _set_up_interp(bits: int) -> Setup:
    """Race a tone curve, to float32."""
    image, (edges, _) = _make_image(bits), _make_edges(bits)
    curve = np.linspace(0, 1, edges.size, dtype=np.float32) ** 0.45
    lut = np.interp(np.arange(2**bits), edges, curve).astype(np.float32)
    return _race_tables(partial(nb.Bins(edges).interp, image, curve), image, lut)


def _set_up_rgb_lookup() -> Setup:
    image, rng = _make_image(8, 3), np.random.default_rng(2)
    edges, slots = zip(*(_make_edges(8, seed) for seed in range(3)), strict=True)
    levels = rng.integers(0, 256, (3, 256), np.uint8)
    lut = np.stack([levels[c][slots[c]] for c in range(3)], -1)

    def index_each_channel() -> Array:
        return np.stack([lut[:, c][image[..., c]] for c in range(3)], -1)

    expected, ours = index_each_channel(), partial(nb.FeatureBins(edges).lookup, image, levels)
    makers = race_functions({"native": ours, "lut[x]": index_each_channel}, expected)
    makers["cv2.LUT"] = lambda: Contender(partial(need("cv2").LUT, image, lut[None]), expected)
    return Setup(image.size, makers)
