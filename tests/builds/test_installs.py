"""Real installs, each in a fresh environment outside the checkout."""

import os
import re
import shutil
import sys

import pytest

from ..support.processes import ROOT, output_of, run_python

EXAMPLE = """
    import doctest, pathlib, sys, warnings, nubin_xp
    installed = pathlib.Path(nubin_xp.__file__).parent
    assert installed.is_relative_to(sys.prefix)
    assert any("Totals" in source.read_text() for source in installed.rglob("*.cuh"))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        text = pathlib.Path(sys.argv[1]).read_text("utf-8").replace("```", "")
        test = doctest.DocTestParser().get_doctest(text, {}, "README", None, 0)
        failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
    print(str(nubin_xp.Bins([1]).plan("float64")).split()[-2], len(told))
"""


def environment(folder):
    output_of(sys.executable, "-m", "venv", folder / "venv")
    return folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"


def engine_and_warnings(python, folder):
    return run_python(EXAMPLE, ROOT / "README.md", python=python, cwd=folder)


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    pytest.importorskip("build")
    folder = tmp_path_factory.mktemp("sdist")
    output_of(sys.executable, "-m", "build", "--sdist", "--outdir", folder, ROOT)
    return next(folder.iterdir())


@pytest.mark.build
def test_a_wheel_built_from_the_sdist(sdist, tmp_path):
    python = environment(tmp_path)
    quickly = "--config-settings=cmake.define.CMAKE_CXX_FLAGS_RELEASE=-O0"
    output_of(python, "-m", "pip", "wheel", "--no-deps", quickly, "--wheel-dir", tmp_path, sdist)
    output_of(python, "-m", "pip", "install", *tmp_path.glob("*.whl"))
    assert engine_and_warnings(python, tmp_path) == "native 0"
    for name in "py.typed", "_kernels.pyi":
        assert list(tmp_path.rglob(f"nubin_xp/{name}"))
    printed = output_of(python, "-m", "nubin_xp.bench", "size/100", "--seconds", 0, cwd=tmp_path)
    assert re.search(r"\n  native +\d", printed)
    assert "skipped polars: polars is not installed" in printed
    # Started in a checkout, Python imports the source folder, which has no compiled module.
    shutil.copytree(ROOT / "nubin_xp", tmp_path / "nubin_xp", ignore=shutil.ignore_patterns("*.so"))
    assert "native: available" in output_of(python, "-m", "nubin_xp", cwd=tmp_path)


@pytest.mark.build
def test_with_no_compiler_the_portable_engine_serves_and_says_so_once(sdist, tmp_path):
    python = environment(tmp_path)
    output_of(python, "-m", "pip", "install", sdist, CXX="no-such-compiler", CC="no-such-compiler")
    assert engine_and_warnings(python, tmp_path) == "portable 1"


@pytest.mark.build
def test_a_compile_error_fails_the_install(sdist, tmp_path):
    shutil.unpack_archive(sdist, tmp_path, filter="data")
    (project,) = tmp_path.iterdir()
    for source in project.glob("nubin_xp/_native/*/*.cpp"):
        source.write_text("#error this source is broken")
    with pytest.raises(AssertionError, match="this source is broken"):
        output_of(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, project)
    assert not list(tmp_path.glob("*.whl"))


@pytest.mark.matrix
def test_from_a_git_url(tmp_path):
    python = environment(tmp_path)
    output_of(python, "-m", "pip", "install", f"git+{ROOT.as_uri()}")
    assert engine_and_warnings(python, tmp_path) == "native 0"
