"""What the README claims, and what the project aims for. `--targets` judges them."""

from .cases.dropins import RARE
from .data import CROWDED_FAMILIES
from .verdicts import Targets, at_most, faster, memory, takes, within

NUMPY, TORCH, RTDL = "np.searchsorted", "torch.bucketize", "rtdl_num_embeddings"
ON_GPU = "cuda/torch", "cuda/cupy"

TARGETS: Targets = {
    # Large arrays
    "index is far ahead of every search": [
        ("bins/256", faster(5, ["polars", NUMPY, "newer NumPy", TORCH, "jax.searchsorted"])),
        ("integers/*", faster(3, ["polars", NUMPY, "newer NumPy"])),
        ("reused/float32/256", faster(10, "polars")),
        ("features/C", faster(5, "polars")),
        ("torch/large", faster(20, TORCH, "bucketize")),
    ],
    "index is near the speed of a cast": [
        ("bins/256", within(1.3, "floor")),
        ("reused/float64/256", within(1.45, "floor")),
        ("reused/float32/256", within(1.75, "floor")),
        ("reused/float64/4096", within(2.2, "floor")),
        ("reused/float32/4096", within(2.8, "floor")),
        ("features/reused", within(4, "floor")),
    ],
    "crowded edges": [
        (f"family/{family}", within(2, "reused, random edges", "reused"))
        for family in CROWDED_FAMILIES
    ],
    "the care for missing values costs nothing": [
        ("missing/index/*", within(1.03, 'nan="last"', "default")),
        ("missing/lookup/*", within(1.03, 'fill="last"', "default")),
    ],
    "interp and locate are near the speed of index": [
        ("interp/reused/float32", within(1.8, "index", "interp")),
        ("interp/reused/float64", within(2.2, "index", "interp")),
        ("locate", within(2.2, "index", "locate")),
    ],
    "8- and 16-bit images": [
        ("image/uint8/count", faster(1, ["cv2.calcHist", "ihist"])),
        ("image/uint8/lookup", faster(1.2, "cv2.LUT")),
        ("image/uint16/interp", faster(2, "lut[x]")),
    ],
    # Statistics
    "counts and summaries are far ahead of boost-histogram": [
        ("count/weighted", faster(10, "boost-histogram")),
        ("joint/64x64", faster(15, "boost-histogram")),
        ("summary", faster(6, "boost-histogram Mean")),
        ("add_to", faster(3, "boost-histogram")),
    ],
    "count and mean are near the speed of a read": [
        ("count/plain", within(2.5, "floor")),
        ("count/mean", within(1.25, "weighted count")),
    ],
    "a joint count": [("joint/64x64", faster(40, "np.histogram2d"))],
    "the median and p95 of each bin": [
        ("quantile/5M", faster(3.5, "polars")),
        ("quantile/5M", memory(42, "native")),  # One copy of the values, and a block of slots.
    ],
    "weights that broadcast": [
        ("broadcast/50 weights/*", faster(2, "boost-histogram MultiCell")),
        ("broadcast/radius", faster(1.5, "np.bincount")),
    ],
    "regridding a chunked field": [("regrid", faster(2, "xgcm transform", "interp"))],
    # Small calls
    "the import is quick": [("import", within(2, "import numpy", "import nubin_xp"))],
    "the package stays small": [
        ("package", at_most(110, "files")),
        ("package", at_most(18_126, "lines")),
    ],
    "a call passes through few files": [("small/files", at_most(15, "files"))],
    "the drop-ins gain though they build a table in each call": [
        ("dropin/1000x256", faster(5, "np.digitize", "digitize")),
        ("dropin/100000x256", faster(25, "np.digitize", "digitize")),
        ("torch/dropin/1000x256", faster(5, TORCH, "bucketize")),
    ],
    "ten values are no slower than in NumPy": [
        ("small/ten values", faster(1.5, "np.digitize", "digitize")),
        ("small/ten values", faster(1.3, NUMPY, "index")),
        ("small/ten values", faster(1, "np.interp", "interp")),
    ],
    "ten values in a table of three curves": [
        ("small/table of three", within(3, "three np.interp", "interp"))
    ],
    "summing the summaries of small batches": [("small/summaries", within(3, "three np.bincount"))],
    "rare input to a drop-in": [
        (pattern, within(1.2, NUMPY, "searchsorted", plus_us=20))
        for pattern in [*(f"awkward/{kind}/*" for kind in RARE), "one value/*"]
    ],
    "small chunks and narrow columns": [
        ("parts/*", within(3, "joined first", "in parts")),
        ("parts/*/drop-in *", within(1.2, "NumPy", "in parts")),
    ],
    # Fits
    "edges at midpoints cost little": [("fit/*", within(1.25, 'at="sample"', "default"))],
    "fitted edges give the same codes in float32 and float64": [
        ("serving/*", at_most(0, f"codes that change in float{bits}")) for bits in (32, 64)
    ],
    "a fit is quick on wide and on tall tables": [
        ("fit/wide", within(3, "sorting each column", "default")),
        ("fit/tall", within(0.75, "sorting each column", "default")),
    ],
    "a fit with float weights": [("fit/weighted", within(1.5, "np.quantile", "default"))],
    "a fit on 100M values in batches": [
        ("fit/batches", at_most(64, "MB allocated")),
        ("fit/batches", at_most(3, "passes")),
    ],
    "one-hot codes": [("discretizer/onehot", faster(5, "KBinsDiscretizer", "Discretizer"))],
    # Memory
    "a stream is not held whole": [
        ("memory/stream/*", memory(32, who)) for who in ("count", "summarize")
    ],
    "operands that broadcast are not copied out": [
        (f"memory/broadcast/{name}", memory(32, size))
        for name in ("count", "summarize", "shared knots")
        for size in ("usual size", "ten times")
    ],
    "input past a limit is refused at once": [
        ("refused", check)
        for who in ("histogramdd", "histogram", "edges", "joint")
        for check in (takes(1, who), memory(1000, who))
    ],
    # Models
    "interp trains faster than in plain torch": [
        (f"training/interp/{size}", faster(factor, "bucketize with lerp", "interp"))
        for size, factor in ((500_000, 5), (1000, 1))
    ],
    "piecewise-linear embeddings": [
        (f"training/embedding/{n_bins}", faster(factor, RTDL, "Interpolate"))
        for n_bins, factor in ((48, 1.5), (256, 15))
    ],
    "other edges in each row": [
        (f"training/rows/{sizes}", faster(factor, "torch.searchsorted", "searchsorted"))
        for sizes, factor in (("64x128", 15), ("4096x16384", 6))
    ],
    "exports in ONNX Runtime": [
        ("onnx/Bucketize", within(14, "eager", "ONNX Runtime")),
        ("onnx/model/1", within(1.2, RTDL, "Interpolate")),
        ("onnx/model/1024", within(1, RTDL, "Interpolate")),
    ],
    "a compiled training step": [
        ("compiled/training step", faster(1, "searchsorted with lerp", "Interpolate"))
    ],
    "index fuses with an embedding": [
        ("compiled/kernels", at_most(1, "generated kernels")),
        ("compiled/kernels", at_most(0, "calls of our operators")),
    ],
    "JAX, eager and jitted": [
        (f"jax/{name}/{size}", faster(factor, f"JAX's own, {mode}", mode))
        for name in ("index", "interp")
        for size, mode, factor in ((1000, "eager", 0.8), (10**6, "eager", 1), (10**6, "jitted", 1))
    ],
    "row-wise interp under jax.jit": [
        (f"jax/rows/{name}", faster(0.9, "vmap(jnp.interp)", "interp"))
        for name in ("interp", "gradient")
    ],
    # CUDA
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
    "index of 10,000 values on a GPU": [
        ("gpu/index/10000 values", within(2, TORCH, who)) for who in ON_GPU
    ],
    "a warm CUDA call's time on the host": [
        ("gpu/python", at_most(ratio, name))
        for name, ratio in {"index": 6, "count": 6, "interp": 6, "histogram": 60}.items()
    ],
    "float32 interp on a GPU needs no doubles": [
        ("gpu/machine code", at_most(0, "FP64 instructions in float32 interp and locate"))
    ],
    "a first call on a GPU compiles within a second": [
        ("gpu/compile", takes(1, name))
        for name in ("any layout", "index", "interp", "summary", "joint", "table")
    ],
    "packed CUDA kernels load 16 bytes and spill nothing": [
        ("gpu/machine code", at_most(0, fact)) for fact in ("spills", "loads of x below 16 bytes")
    ],
}
