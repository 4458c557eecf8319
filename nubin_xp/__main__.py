"""``python -m nubin_xp``: what this installation can do. For diagnosis; the text may change."""

import importlib.metadata

from . import __version__
from ._config import default_threads, settings
from ._engines import native
from ._engines.cuda import drivers
from ._engines.cuda.drivers import Driver, Variant

_LIBRARIES = ["numpy", "array_api_compat", "torch", "cupy", "jax", "dask", "array_api_strict"]


def _probe_driver(driver: Driver) -> str:
    """Describe a driver, by compiling one kernel: for the first GPU, or else for sm_90."""
    missing, variant = driver.unavailable_reason, Variant("Index")
    try:
        driver.compile(variant, 90) if missing else driver.load(variant, 0)
    except Exception as error:  # The compile, driver and loader errors share no other base.
        return missing or f"a kernel does not compile or load ({type(error).__name__}: {error})"
    return (
        f"a kernel compiles, but {missing}"
        if missing
        else "available (a kernel compiles and loads)"
    )


def main() -> None:
    print(f"nubin_xp {__version__}")
    print(f"engine: {settings().engine}")
    print("  portable: available\n  search: available")
    print(f"  native: {native.unavailable_reason() or 'available'}")
    for driver in drivers.DRIVERS["torch"]:
        print(f"  cuda, through {driver.name}: {_probe_driver(driver)}")
    if not native.unavailable_reason():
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
