"""``python -m nubin_xp``: what this installation can do. For diagnosis; the text may change."""

import importlib.metadata

from . import __version__
from ._config import default_threads, settings
from ._engines import native
from ._engines.cuda import driver

_LIBRARIES = ["numpy", "array_api_compat", "torch", "cupy", "jax", "dask", "array_api_strict"]


def main() -> None:
    print(f"nubin_xp {__version__}")
    print(f"engine: {settings().engine}")
    print("  portable: available\n  search: available")
    print(f"  native: {native.why_missing() or 'available'}")
    print(f"  cuda: {driver.why_missing() or 'available'}")
    if not native.why_missing():
        usable = ", ".join(native.kernels().usable_isas())
        print(f"instruction set: {native.kernels().current_isa()} (this CPU runs {usable})")
    print(f"threads: {settings().threads or default_threads()}")
    distributions = importlib.metadata.packages_distributions()
    versions = [
        f"{name} {importlib.metadata.version(distributions[name][0])}"
        for name in _LIBRARIES
        if name in distributions
    ]
    print(f"array libraries: {', '.join(versions)}")


if __name__ == "__main__":
    main()
