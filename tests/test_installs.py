"""Real installs, each in a fresh environment outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from .processes import ROOT, output_of, run_python

EXAMPLE = """
    import doctest, pathlib, sys, warnings, nubin_xp
    from nubin_xp._engines import native
    from nubin_xp._engines.cuda import driver
    assert sys.prefix in nubin_xp.__file__ and "map_slots" in driver.source()
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        text = pathlib.Path(sys.argv[1]).read_text("utf-8").replace("```", "")
        test = doctest.DocTestParser().get_doctest(text, {}, "README", None, 0)
        failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
    print("portable" if native.why_missing() else "native", len(told))
"""


def environment(folder, python=sys.executable):
    output_of(python, "-m", "venv", folder / "venv")
    return folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"


def engine_and_warnings(python, folder):
    return run_python(EXAMPLE, ROOT / "README.md", python=python, cwd=folder)


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    pytest.importorskip("build")
    folder = tmp_path_factory.mktemp("sdist")
    output_of(sys.executable, "-m", "build", "--sdist", "--outdir", folder, ROOT)
    return next(folder.iterdir())


def test_a_wheel_built_from_the_sdist(sdist, tmp_path):
    python = environment(tmp_path)
    output_of(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, sdist)
    output_of(python, "-m", "pip", "install", *tmp_path.glob("*.whl"))
    assert engine_and_warnings(python, tmp_path) == "native 0"
    assert list(tmp_path.rglob("nubin_xp/py.typed"))
    # Started in a checkout, Python imports the source folder, which has no compiled module.
    shutil.copytree(ROOT / "nubin_xp", tmp_path / "nubin_xp", ignore=shutil.ignore_patterns("*.so"))
    assert "native: available" in output_of(python, "-m", "nubin_xp", cwd=tmp_path)


def test_with_no_compiler_the_portable_engine_serves_and_says_so_once(sdist, tmp_path):
    python = environment(tmp_path)
    output_of(python, "-m", "pip", "install", sdist, CXX="no-such-compiler", CC="no-such-compiler")
    assert engine_and_warnings(python, tmp_path) == "portable 1"


@pytest.mark.matrix
def test_from_a_git_url(tmp_path):
    python = environment(tmp_path)
    output_of(python, "-m", "pip", "install", f"git+{ROOT.as_uri()}")
    assert engine_and_warnings(python, tmp_path) == "native 0"


def find_python(version):
    """On the PATH, or among those of pyenv."""
    versions = os.path.expanduser(os.environ.get("PYENV_ROOT", "~/.pyenv")) + "/versions"
    names = sorted(os.listdir(versions)) if os.path.isdir(versions) else []
    for folder in None, *(f"{versions}/{name}/bin" for name in names):
        found = shutil.which(f"python{version}", path=folder)
        if found and subprocess.run([found, "-V"], capture_output=True).returncode == 0:
            return found
    return pytest.fail(f"the matrix needs Python {version}")


@pytest.mark.matrix
@pytest.mark.parametrize(("version", "age"), [("3.11", "oldest"), ("3.13", "newest")])
def test_the_suite_passes(version, age, tmp_path):
    python, project = environment(tmp_path, find_python(version)), ROOT / "pyproject.toml"
    required = tomllib.loads(project.read_text())["project"]["dependencies"]
    wanted = [each.replace(">=", "==") for each in required] if age == "oldest" else required
    # Only Python 3.11 is known to have a small build of torch.
    others = ["torch==2.13.0", "dask[array]"] if version == "3.11" else ["jax", "dask[array]"]
    output_of(python, "-m", "pip", "install", "--upgrade", "pip")
    output_of(python, "-m", "pip", "install", "--group", "core-tests", ROOT, *wanted, *others)
    builds = ["--ignore=tests/test_installs.py", "--ignore=tests/test_native_builds.py"]
    report = output_of(python, "-m", "pytest", "-q", "-n", "auto", "-rf", *builds)
    print(output_of(python, "-m", "nubin_xp"), report.splitlines()[-1], sep="\n")
    assert int(re.search(r"(\d+) passed", report)[1]) > 2000
