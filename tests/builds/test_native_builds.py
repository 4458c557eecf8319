"""The native module under the sanitizers, and its kernels for aarch64."""

import shutil
import sys
import sysconfig

import pytest

from nubin_xp._engines import native

from ..support.processes import ROOT, output_of, run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these builds need GCC on Linux")
CMAKE = sys.executable, "-m", "cmake"
SOURCES = ROOT / "nubin_xp" / "_native"


@pytest.mark.build
def test_no_input_trips_address_sanitizer_or_ubsan(tmp_path):
    nanobind, package = pytest.importorskip("nanobind"), tmp_path / "nubin_xp"
    shutil.copytree(ROOT / "nubin_xp", package, ignore=shutil.ignore_patterns("*.so"))
    output_of(
        *(*CMAKE, "-S", SOURCES, "-B", tmp_path / "build", "-DNUBIN_XP_SANITIZE=ON"),
        *(f"-DPython_EXECUTABLE={sys.executable}", f"-Dnanobind_DIR={nanobind.cmake_dir()}"),
    )
    output_of(*CMAKE, "--build", tmp_path / "build", "--parallel", 2)
    output_of(*CMAKE, "--install", tmp_path / "build", "--prefix", tmp_path)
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


@pytest.mark.slow
@pytest.mark.parametrize("source", ["baseline.cpp", "simd128.cpp", "module.cpp"])
def test_it_compiles_for_aarch64(source, tmp_path):
    compiler = shutil.which("aarch64-linux-gnu-g++") or pytest.skip("no aarch64-linux-gnu-g++")
    includes = pytest.importorskip("nanobind").include_dir(), sysconfig.get_path("include")
    (tmp_path / "instruction_sets.inc").write_text("NUBIN_BUILT(simd128, true)\n")
    output_of(
        *(compiler, "-std=c++17", "-O3", "-Wall", "-Wextra", "-Werror", "-c", SOURCES / source),
        *(f"-isystem{each}" for each in includes),
        *("-fvisibility=hidden", f"-I{tmp_path}", "-o", tmp_path / "object"),
    )
    assert (tmp_path / "object").read_bytes()[18] == 183  # ELF's number for the machine.
