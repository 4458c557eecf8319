"""What the README claims, and what the project aims for. `--targets` judges them."""

from .verdicts import Targets, faster, within

NUMPY, TORCH = "np.searchsorted", "torch.bucketize"
RARE = "masked", "masked edges", "memmap", "big-endian", "sorter"

TARGETS: Targets = {
    "index is far ahead of every search": [
        ("bins/256", faster(5, ["polars", NUMPY, TORCH, "jax.searchsorted"])),
        ("reused/float32/256", faster(10, "polars")),
        ("features/C", faster(5, "polars")),
        ("torch/large", faster(20, TORCH, "bucketize")),
    ],
    "digitize gains though it builds a table in each call": [
        ("dropin/1000x256", faster(5, "np.digitize", "digitize")),
        ("dropin/100000x256", faster(25, "np.digitize", "digitize")),
    ],
    "counts and summaries are far ahead of boost-histogram": [
        ("count/weighted", faster(10, "boost-histogram")),
        ("joint/64x64", faster(15, "boost-histogram")),
        ("summary/spread", faster(6, "boost-histogram Mean")),
    ],
    "ten values are no slower than in NumPy": [
        ("small/ten values", faster(1.5, "np.digitize", "digitize")),
        ("small/ten values", faster(1.3, NUMPY, "index")),
        ("small/ten values", faster(1, "np.interp", "interp")),
    ],
    "bucketize on 1,000 values": [("torch/dropin/1000x256", faster(5, TORCH, "bucketize"))],
    "rare input to a drop-in": [
        (f"awkward/{kind}/{size}", within(1.2, "np.searchsorted", "searchsorted", plus_us=20))
        for kind in RARE
        for size in ("100x256", "100000x256")
    ],
}
