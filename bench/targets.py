"""What the README claims, and what the project aims for. `--targets` judges them."""

from .verdicts import Targets, at_most, faster, memory, takes, within

NUMPY, TORCH = "np.searchsorted", "torch.bucketize"
ON_GPU = "cuda/torch", "cuda/cupy"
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
    "small chunks and narrow columns": [
        ("parts/*", within(3, "joined first", "in parts")),
        ("parts/*/drop-in *", within(1.2, "NumPy", "in parts")),
    ],
    "a stream is not held whole": [("stream/*", memory(32, who)) for who in ("count", "summarize")],
    "input past a limit is refused at once": [
        ("refused", check)
        for who in ("histogramdd", "histogram", "edges", "joint")
        for check in (takes(1, who), memory(1000, who))
    ],
    "interp trains faster than in plain torch": [
        (f"training/interp/{size}", faster(factor, "bucketize with lerp", "interp"))
        for size, factor in ((500_000, 5), (1000, 1))
    ],
    "piecewise-linear embeddings": [
        (f"training/embedding/{n_bins}", faster(factor, "rtdl_num_embeddings", "Interpolate"))
        for n_bins, factor in ((48, 1.5), (256, 15))
    ],
    "other edges in each row": [
        (f"training/rows/{sizes}", faster(factor, "torch.searchsorted", "searchsorted"))
        for sizes, factor in (("64x128", 15), ("4096x16384", 6))
    ],
    "JAX, eager and jitted": [
        (f"training/jax/{name}/{size}", faster(factor, "JAX's own", name))
        for name in ("index", "interp")
        for size, factor in ((1000, 0.8), (1_000_000, 1))
    ]
    + [
        (f"training/jax/{name}/1000000", faster(1, "JAX's own, jitted", f"{name}, jitted"))
        for name in ("index", "interp")
    ],
    "index on a GPU": [
        ("gpu/index", check)
        for who in ON_GPU
        for check in (faster(4, TORCH, who), within(1.3, "floor", who))
    ],
    "count and interp on a GPU": [
        (f"gpu/{name}", faster(factor, peer, who))
        for who in ON_GPU
        for name, factor, peer in (("count", 3, "cupy.histogram"), ("interp", 5, "torch"))
    ],
    "a first call on a GPU compiles within a second": [
        ("gpu/compile", takes(1, name))
        for name in ("any layout", "index", "interp", "summary", "joint", "table")
    ],
    "packed CUDA kernels load 16 bytes and spill nothing": [
        ("gpu/machine code", at_most(0, fact)) for fact in ("spills", "loads of x below 16 bytes")
    ],
    "index into a reused output is near the speed of a cast": [
        (f"reused/{case}", within(factor, "floor"))
        for case, factor in (
            ("float64/256", 1.45),
            ("float32/256", 1.75),
            ("float64/4096", 2.2),
            ("float32/4096", 2.8),
        )
    ],
    "crowded edges": [("crowded/*", within(2, "native, random edges"))],
    "a table in C order": [("features/reused", within(4, "floor"))],
    "count and mean are near the speed of a read": [
        ("count/plain", within(2.5, "floor")),
        ("count/mean", within(1.25, "weighted count")),
    ],
    "a fit is quick on wide and on tall tables": [
        ("discretizer/fit/wide", within(3, "sorting each column", "Discretizer")),
        ("discretizer/fit/tall", within(0.75, "sorting each column", "Discretizer")),
    ],
    "a fit with float weights": [
        ("quantiles/weighted", within(1.5, "np.quantile", "from_quantiles"))
    ],
    "one-hot codes": [("discretizer/onehot", faster(5, "KBinsDiscretizer", "Discretizer"))],
    "a fit on 100M values in batches": [
        ("quantiles/batches", at_most(64, "MB allocated")),
        ("quantiles/batches", at_most(3, "passes")),
    ],
    "the median and p95 of each bin": [
        ("quantile/5M", faster(3.5, "polars")),
        ("quantile/5M", memory(42, "native")),  # One copy of the values, and a block of slots.
    ],
    "50 weights for each value": [("layers/50 weights/*", faster(2, "boost-histogram MultiCell"))],
    "the mean by radius of 40 frames": [("layers/radius", faster(1.5, "np.bincount"))],
    "small batches into a million bins": [("add_to", faster(3, "boost-histogram"))],
}
