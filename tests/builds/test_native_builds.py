"""The native module under the sanitizers, and for aarch64 under QEMU."""

import re
import shutil
import sys

import pytest

from ..support.internals import native
from ..support.processes import ROOT, output_of, run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these builds need GCC on Linux")
CMAKE = sys.executable, "-m", "cmake"
SOURCES = ROOT / "nubin_xp" / "_native"


def built_copy(folder, python, *options):
    """A copy of the package in `folder`, with its kernels built for that Python."""
    nanobind, package = pytest.importorskip("nanobind"), folder / "nubin_xp"
    shutil.copytree(ROOT / "nubin_xp", package, ignore=shutil.ignore_patterns("*.so"))
    output_of(
        *(*CMAKE, "-S", SOURCES, "-B", folder / "build", *options),
        *(f"-DPython_EXECUTABLE={python}", f"-Dnanobind_DIR={nanobind.cmake_dir()}"),
    )
    output_of(*CMAKE, "--build", folder / "build", "--parallel", 2)
    output_of(*CMAKE, "--install", folder / "build", "--prefix", folder)
    return package


@pytest.mark.build
def test_no_input_trips_address_sanitizer_or_ubsan(tmp_path):
    package = built_copy(tmp_path, sys.executable, "-DNUBIN_XP_SANITIZE=ON")
    runtimes = [output_of("c++", f"-print-file-name=lib{name}.so") for name in ("asan", "stdc++")]
    code = """
        import sys  # An editable install would lead back to the ordinary build.
        sys.meta_path[:] = [each for each in sys.meta_path if "ScikitBuild" not in repr(each)]
        import tests.support.stress
        tests.support.stress.main()
    """
    printed = run_python(
        code,
        package,
        cwd=tmp_path,
        PYTHONPATH=str(ROOT),
        LD_PRELOAD=" ".join(runtimes),
        ASAN_OPTIONS="detect_leaks=0",  # Python keeps much until exit; test_limits.py checks ours.
        PYTHONMALLOC="malloc",
    )
    assert printed.split() == native.kernels().usable_isas()


@pytest.mark.matrix
def test_the_neon_kernels_under_qemu(tmp_path):
    tools = "micromamba", "aarch64-linux-gnu-g++", "qemu-aarch64"
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"no {missing[0]}")
    env, python = tmp_path / "env", tmp_path / "python"
    output_of(
        *("micromamba", "create", "-qy", "--no-pyc", "-p", env, "--platform", "linux-aarch64"),
        *("--override-channels", "-c", "conda-forge", "python=3.13", "numpy", "pytest"),
        "array-api-compat",
    )
    python.write_text(
        f'#!/bin/sh\nexec qemu-aarch64 -L /usr/aarch64-linux-gnu {env}/bin/python "$@"'
    )
    python.chmod(0o755)
    compiler = "-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++", "-DCMAKE_BUILD_TYPE=Release"
    built_copy(tmp_path, python, *compiler, "-DCMAKE_STRIP=aarch64-linux-gnu-strip")
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    names = "exact", "kernels", "long_calls", "c_order", "lines", "by_value"
    files = [f"tests/exactness/test_{name}.py" for name in names]
    report = output_of(
        python, "-m", "pytest", "-q", "-k", "numpy-native-simd128", *files, cwd=tmp_path
    )
    print(report)
    assert int(re.search(r"(\d+) passed", report)[1]) > 200
