"""Ways to view an array other than in C order."""

import numpy as np


def _permuted(array, *axes):
    return array.permute(*axes) if hasattr(array, "permute") else array.transpose(*axes)


def _repeated(array):
    if hasattr(array, "expand"):
        return array[:, :1].expand(array.shape)
    return np.broadcast_to(array[:, :1], array.shape)


def _unaligned(array):
    moved = np.ndarray(array.shape, array.dtype, np.zeros(array.nbytes + 1, np.uint8), 1)
    moved[...] = array
    return moved


def _field(array):
    records = np.zeros(array.shape, [("tag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


# For 3-D arrays of NumPy, torch and CuPy.
LAYOUTS = {
    "C": lambda array: array,
    "Fortran": lambda array: _permuted(array, 2, 1, 0),
    "permuted": lambda array: _permuted(array, 1, 2, 0),
    "stepped": lambda array: array[::2, 1::3, ::2],
    "short rows": lambda array: array[:, :, 5:8],
    "one column": lambda array: array[:, :, 7:8],
    "zero stride": _repeated,
}
NUMPY_LAYOUTS = {
    "reversed": lambda array: array[::-1, ::-1],
    "swapped": lambda array: array.astype(array.dtype.newbyteorder()),
    "unaligned": _unaligned,
    "field": _field,
    "read-only": lambda array: np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape),
}
