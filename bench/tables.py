"""What the manual's tables hold: each row's words, and the case that gives its figures."""

# ruff: noqa: RUF001  # The manual writes "times" with the multiplication sign.

from collections.abc import Sequence
from typing import NamedTuple

from .contenders import AVX2_HISTOGRAM, NEWER_NUMPY, NUMPY


class Row(NamedTuple):
    label: str
    case: str  # For a known loss, a pattern.
    ours: str = "native"
    peers: Sequence[str] | None = None  # By default, all but our engines and the floor.
    why: str = ""  # It is shown if a peer wins.


TORCH, AVX2_SORT = "torch.bucketize", "np.sort, no AVX-512"
PYTHON, EVEN = "The fixed cost of a call", "boost-histogram, even bins"
TALLIES = "We keep several copies of the tallies, which pays on smooth images."
ONNX_NODES = "One row takes the time of dispatching nodes, and exact slots need five times as many."
ROW_ORDER = "We also find each row's padding and direction, and keep its curve monotone."
TALL_FIT = "Transposing, counting and collecting are three passes, and NumPy's sort uses SIMD."
UNFUSED = "On the CPU our two operators are called from Python, and the rival's code is fused."
JAX_EAGER, JAX_JITTED = "JAX's own, eager", "JAX's own, jitted"

# The rest are shown as code, under their own names.
PEER_NAMES = {
    NUMPY: "NumPy {numpy}",
    NEWER_NUMPY: "NumPy {newer numpy}",
    AVX2_HISTOGRAM: "`np.histogram` with AVX-512 off",
    AVX2_SORT: "`np.sort` with AVX-512 off",
    "polars": "polars",
    "pygram11": "pygram11",
    "ihist": "ihist",
    "boost-histogram": "boost-histogram",
    EVEN: "boost-histogram",
    "boost-histogram Mean": "boost-histogram's `Mean`",
    "boost-histogram MultiCell": "boost-histogram's `MultiCell`",
    "scipy mean": "SciPy's mean alone",
    "sklearn bin mapper": "scikit-learn's bin mapper",
    "polars bin_intervals": "`bin_intervals`",
    "xgcm transform": "xgcm's `transform`",
    "jax.searchsorted": "jitted `jnp.searchsorted`",
    JAX_EAGER: "JAX's own",
    JAX_JITTED: "JAX's own",
    "sorting each column": "sorting each column",
    "three np.interp": "three calls of `np.interp`",
    "three np.bincount": "a search and three `np.bincount`",
    "bucketize with lerp": "`bucketize` with `lerp`",
    "bucketize with an index": "`bucketize` with an index",
    "searchsorted with lerp": "compiled `searchsorted`, gathers and `lerp`",
    "plain array": "our own on a plain array",
    "native, 1": "our own on one thread",
    "index": "our `index`",
    "eager": "our eager module",
    "import numpy": "NumPy's import, which it includes",
}
OUR_OWN = "plain array", "native, 1", "index", "eager", "import numpy"  # These are no rivals.

INDEX = {
    "floor": "Floor",
    "native": "nubin_xp",
    "portable": "Portable engine",
    "polars": "polars",
    NUMPY: "NumPy {numpy}",
    NEWER_NUMPY: "NumPy {newer numpy}",
    TORCH: "torch",
    "jax.searchsorted": "JAX",
}
INDEX_CASES = {f"bins/{n}": f"{n:,}" for n in (4, 16, 256, 4096, 65_536)} | {
    "family/sorted": "256, sorted values",
    "integers/int64": "256, int64 values",
    "integers/int32": "256, int32 values",
}

HEADLINE = [
    Row("`index` of float64", "bins/256", peers=["polars", NUMPY, NEWER_NUMPY]),
    Row("`index` of int64", "integers/int64"),
    Row("`digitize` of 1,000 values", "dropin/1000x256", "digitize", ["np.digitize"]),
    Row("`count`", "count/plain", peers=["np.histogram", AVX2_HISTOGRAM, "boost-histogram"]),
    Row("A 2-D histogram, 64 × 64", "joint/64x64", peers=["boost-histogram", "np.histogram2d"]),
    Row("Mean, variance and range of each bin", "summary", peers=["boost-histogram Mean"]),
    Row("`interp`", "interp"),
    Row("`FeatureBins.index`, 50 columns to uint8", "features/C", peers=["polars", NUMPY]),
    Row("`nubin_xp.torch.bucketize`", "torch/large", "bucketize"),
    Row("`count` of a uint8 image", "image/uint8/count"),
    Row("`lookup` of a uint8 image", "image/uint8/lookup", peers=["cv2.LUT", "lut[x]"]),
]

COMPARISONS = {
    "index": [
        Row("float64 into a reused uint32 `out`", "reused/float64/256"),
        Row("float32 into a reused uint32 `out`", "reused/float32/256"),
        Row("float32 to uint8", "narrow/255"),
        Row("On two threads", "threads", "native, 2", ["native, 1"]),
        Row("A pandas column with 5% nulls", "nulls", "in pandas", ["plain array"]),
        Row("A polars column with 5% nulls", "nulls", "in polars", ["plain array"]),
        Row("`FeatureBins`, 200,000 × 50 to uint8, in C order", "features/C"),
        Row("`FeatureBins`, in Fortran order", "features/F"),
        Row("A frame of 50 columns of mixed dtypes", "frame", "in pandas", ["plain array"]),
    ],
    "maps": [
        Row("`lookup`, float32", "lookup"),
        Row("`interp`", "interp"),
        Row("`interp`, float32 into a reused `out`", "interp/reused/float32", "interp"),
        Row("`locate`", "locate", "locate"),
        Row("`label`, in pandas", "label", "label, pandas", ["pd.cut"]),
        Row("`label`, in polars", "label", "label, polars", ["polars bin_intervals"]),
        Row("Regridding 180,000 chunked columns from 50 levels to 30", "regrid", "interp"),
    ],
    "images": [
        Row("`count`, uint8", "image/uint8/count", why=TALLIES),
        Row("`count`, uint8 with runs of equal values", "image/uint8/count, smooth"),
        Row("`count` of each channel, RGB", "image/rgb/count", why=TALLIES),
        Row("`count`, 12 bits in uint16", "image/uint16/count", why=TALLIES),
        Row("`lookup`, uint8 to uint8", "image/uint8/lookup"),
        Row("`lookup` of each channel, RGB", "image/rgb/lookup"),
        Row("`interp`, uint8 to float32", "image/uint8/interp"),
        Row("`interp`, uint16 to float32", "image/uint16/interp"),
    ],
    "statistics": [
        Row("`count`", "count/plain"),
        Row("`count`, weighted", "count/weighted"),
        Row("`histogram`, 1M values in 100 even bins", "even/1000000", "histogram"),
        Row("`count`, 200,000 values with 50 weights each, a weight", "broadcast/50 weights/C"),
        Row(
            "Joint `count`, 64 × 64",
            "joint/64x64",
            peers=["boost-histogram", "pygram11", "np.histogram2d"],
        ),
        Row("Joint `count`, 32 × 32 × 32, weighted", "joint/32x32x32", peers=["boost-histogram"]),
        Row("`add_to`, 50 batches of 10,000 weighted points into 1M bins", "add_to"),
        Row("A whole summary", "summary"),
        Row("The sum of the summaries of 256-value batches", "small/summaries", why=PYTHON),
        Row("The mean by radius of 40 frames of 512 × 512", "broadcast/radius"),
        Row("The median and p95 of each bin, 5M values", "quantile/5M"),
    ],
    "fits": [
        Row("`from_quantiles`", "fit/one column", "default", ["np.sort", AVX2_SORT, "np.quantile"]),
        Row(
            "`from_quantiles`, 50,000 values with float weights",
            "fit/weighted",
            "default",
            ["np.quantile"],
            "Our sums of weights are exact.",
        ),
        Row("`from_quantiles`, 100M values in batches", "fit/batches", "default", []),
        Row(
            "A fit of 200,000 × 50, float32",
            "fit/tall",
            "default",
            ["sorting each column"],
            TALL_FIT,
        ),
        Row(
            "A fit of 500 × 5,000",
            "fit/wide",
            "default",
            ["sorting each column"],
            "A fit also finds and checks each column's edges.",
        ),
        Row("`Discretizer.fit_transform`, 200,000 × 20", "discretizer/ordinal", "Discretizer"),
        Row("`Discretizer`, to one-hot codes", "discretizer/onehot", "Discretizer"),
        Row("A quantile transform, 200,000 × 20", "quantile transform", "interp"),
    ],
    "models": [
        Row("`bucketize`, float32 to int64", "torch/large", "bucketize"),
        Row("`Bucketize`, ResNet-18's weights to 4-bit codes", "torch/weights", "module"),
        Row("`Bucketize`, a batch of 256 × 50", "torch/batch", "module"),
        Row("`Bucketize`, a dict of 42 features with 64 rows", "torch/dict/64", "module"),
        Row("`Bucketize`, such a dict with 8,192 rows", "torch/dict/8192", "module"),
        Row("`searchsorted`, 64 other edges in each row", "training/rows/64x128", "searchsorted"),
        Row("`interp`, forward and backward, 500,000 values", "training/interp/500000", "interp"),
        Row("`lookup`, forward and backward", "training/lookup", "lookup"),
        Row("`Interpolate`, forward and backward, 48 bins", "training/embedding/48", "Interpolate"),
        Row(
            "`Interpolate`, forward and backward, 256 bins", "training/embedding/256", "Interpolate"
        ),
        Row("JAX `index`, 1M values, eager", "jax/index/1000000", "eager", [JAX_EAGER]),
        Row("JAX `index`, 1M values, jitted", "jax/index/1000000", "jitted", [JAX_JITTED]),
        Row("JAX `interp`, 1M values, eager", "jax/interp/1000000", "eager", [JAX_EAGER]),
        Row("JAX `interp`, 1M values, jitted", "jax/interp/1000000", "jitted", [JAX_JITTED]),
        Row(
            "JAX `interp`, 64 other knots in each row, jitted",
            "jax/rows/interp",
            "interp",
            why=ROW_ORDER,
        ),
        Row(
            "The gradient of JAX `interp` with knots in rows",
            "jax/rows/gradient",
            "interp",
            why=ROW_ORDER,
        ),
    ],
    "graphs": [
        Row(
            "The model's compiled training step",
            "compiled/training step",
            "Interpolate",
            why=UNFUSED,
        ),
        Row("The model in ONNX Runtime, one row", "onnx/model/1", "Interpolate", why=ONNX_NODES),
        Row("The model in ONNX Runtime, 1,024 rows", "onnx/model/1024", "Interpolate"),
        Row("`Bucketize` in ONNX Runtime, 1,024 rows", "onnx/Bucketize", "ONNX Runtime"),
    ],
    "small": [
        Row("`index` of 100 values", "small/100", "index", [NUMPY]),
        Row("`index` of 100 values in a tensor", "small/100", "index, tensor", [TORCH], PYTHON),
        Row("`index` of 10 values", "small/ten values", "index", [NUMPY], PYTHON),
        Row("`interp` of 10 values", "small/ten values", "interp", ["np.interp"], PYTHON),
        Row("`interp` of 10 values on three curves", "small/table of three", "interp", why=PYTHON),
        Row("Making a `Bins`, with its first call", "build/random/256", "build and first call"),
        Row("The same for clustered edges", "build/clusters/256", "build and first call"),
        Row("The same for 1M edges", "build/random/1000000", "build and first call"),
        Row("`import nubin_xp`", "import", "import nubin_xp"),
    ],
}
PER_CALL = "graphs", "small"

# Each is shown only if a peer wins it. So is every row above that a peer wins.
KNOWN_LOSSES = [
    Row("`searchsorted` on few values", "dropin/*", "searchsorted", [NUMPY], PYTHON),
    Row("`index` on few values", "size/*", peers=[NUMPY], why=PYTHON),
    Row(
        "`nb.interp` on few values",
        "dropin/*",
        "interp",
        ["np.interp"],
        "We check the order of all knots, and NumPy does not.",
    ),
    Row("`histogram` on few values", "dropin/*", "histogram", ["np.histogram"], PYTHON),
    Row("`histogram` on few values in even bins", "even/1000", "histogram", why=PYTHON),
    Row("`histogram2d` on few points", "dropin2d/*", "histogram2d", why=PYTHON),
    Row(
        "`bucketize` on few values",
        "torch/dropin/*",
        "bucketize",
        why="Checking the tensors and reaching their memory",
    ),
    Row(
        "A drop-in on 100 values with masks, columns, lists, swapped bytes or two time units",
        "awkward/*/100x256",
        "searchsorted",
        why="These need converting, or the general readers.",
    ),
    Row("One value in 1M mapped edges or times", "one value/*", "searchsorted", why=PYTHON),
    Row("`interp` with gradients, 1,000 values", "training/interp/1000", "interp", why=PYTHON),
    Row("Eager JAX on 1,000 values", "jax/*/1000", "eager", [JAX_EAGER], PYTHON),
    Row("Jitted JAX on 1,000 values", "jax/*/1000", "jitted", [JAX_JITTED], PYTHON),
    Row("A joint `count` whose bins are even", "joint/*", peers=[EVEN], why="It needs no table."),
    Row(
        "The portable engine, on sorted values or tight clusters",
        "family/*",
        "portable",
        ["polars"],
        "Each step is a pass over a block.",
    ),
    Row(
        "The portable engine, on integers",
        "integers/*",
        "portable",
        [NEWER_NUMPY],
        "NumPy searches integers far faster from 2.5 on.",
    ),
]

MEMORY = {
    "memory/100M": "`index`, `lookup`, `count` and `summarize` of 100M values",
    "memory/stream/*": "`count` and `summarize` of an Arrow stream or a Dask frame",
    "memory/broadcast/count": "`count` of a 360 × 720 field under 10,000 sets of zonal weights",
    "memory/broadcast/summarize": "`summarize` of 400 such fields with area weights",
    "memory/broadcast/shared knots": "`interp` with gradients, 20,000 rows on one row of knots",
}
CUDA = {
    "gpu/python": "A warm call's time on the host, in CPU `torch.bucketize` calls of 50 values",
    "gpu/compile": "Compiling a kernel",
    "gpu/machine code": "The kernels' machine code",
}

# Why a target is missed, by its title. It is shown only if it is.
CAUSES = {
    "index is near the speed of a cast": "A cast needs no load from a table for each value.",
    "count and mean are near the speed of a read": "Each value takes scattered adds.",
    "interp and locate are near the speed of index": (
        "`interp` gathers four numbers for each value, and `locate` fills two fresh arrays."
    ),
    "8- and 16-bit images": "Each side does one increment or one load from a table for each value.",
    "crowded edges": "Their grid is a sum of terms, or their cells are searched.",
    "the package stays small": "Pairing, regridding and graphs added more than was removed.",
    "the drop-ins gain though they build a table in each call": PYTHON + ".",
    "interp trains faster than in plain torch": PYTHON + ".",
    "piecewise-linear embeddings": (
        "Our time is much the same at 48 bins, so this is the speed of the rival's matrix product."
    ),
    "row-wise interp under jax.jit": ROW_ORDER,
    "a fit is quick on wide and on tall tables": TALL_FIT,
    "weights that broadcast": "In Fortran order, each tile of weights is transposed first.",
    "the median and p95 of each bin": "One copy of the values takes 40 MB, and the rest is blocks.",
    "other edges in each row": "Each value takes a binary search.",
    "edges at midpoints cost little": "The neighbour of each edge must be found too.",
    "a fit with float weights": "Our sums of weights are exact.",
    "operands that broadcast are not copied out": (
        "torch's autograd keeps about 400 bytes for each value of x, whatever the knots."
    ),
    "ten values are no slower than in NumPy": (
        "Opening the arrays and the Python above the kernel take most of the time."
    ),
    "summing the summaries of small batches": (
        "Our merge also keeps the extremes and an accurate variance, in about 30 NumPy calls."
    ),
    "rare input to a drop-in": "Such input needs converting, or the general readers.",
    "exports in ONNX Runtime": ONNX_NODES,
    "a compiled training step": UNFUSED,
    "a warm CUDA call's time on the host": (
        "Allocating the result, the launch, and reading each tensor's place and strides."
    ),
}
# Each row's words, and what the paper reports.
PAPER = {
    "Over a binary search, at 512 bins, on the paper's grid": "over 3×",
    "The same on our default grid": "",
    "From doubling the cells, at 10, 25 and 50 bins": "1.25×",
    "From our default grid in place of the paper's, at those": "",
}


def list_rows() -> list[Row]:
    """Return every row that can show a loss."""
    return [*KNOWN_LOSSES, *(row for rows in COMPARISONS.values() for row in rows)]
