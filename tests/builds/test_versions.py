"""Other versions of Python, NumPy, torch and CuPy, each in a fresh environment.

They come from conda-forge where PyPI has no Python, or only a CUDA build of torch of several GB.
"""

import re
import shutil
import subprocess
import tomllib

import pytest

from ..support.processes import ROOT, output_of, run_python

pytestmark = pytest.mark.matrix


@pytest.fixture
def python_with(tmp_path, monkeypatch):
    manager = shutil.which("micromamba") or shutil.which("mamba") or shutil.which("conda")
    if manager is None:
        pytest.skip("other versions are installed with micromamba, mamba or conda")

    def create(from_conda, from_pypi):
        channel = "--override-channels", "-c", "conda-forge"
        output_of(manager, "create", "-qy", "-p", tmp_path / "env", *channel, "pip", *from_conda)
        monkeypatch.setenv("CONDA_PREFIX", str(tmp_path / "env"))  # Its torch.compile needs this.
        python = tmp_path / "env" / "bin" / "python"
        output_of(python, "-m", "pip", "install", *from_pypi)
        return python

    yield create
    shutil.rmtree(tmp_path / "env", ignore_errors=True)


def n_passed(python, *arguments):
    report = output_of(python, "-m", "pytest", "-q", "-n", "auto", "-rf", "--tb=line", *arguments)
    print(output_of(python, "-m", "nubin_xp"), report.splitlines()[-1], sep="\n")
    return int(re.search(r"(\d+) passed", report)[1])


@pytest.mark.parametrize(("version", "age"), [("3.11", "oldest"), ("3.14", "newest")])
def test_the_suite_with_the_required_dependencies(python_with, version, age):
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    wanted = [each.replace(">=", "==") for each in required] if age == "oldest" else required
    others = "--group", "core-tests", "dask[array]", "pandas", "polars", "pyarrow"
    assert n_passed(python_with([f"python={version}"], [ROOT, *wanted, *others])) > 2000


def test_the_suite_on_numpy_2_6_with_every_container(python_with):
    """NumPy's own tests of the drop-ins are among them, and these change with its version."""
    groups = "--group", "core-tests", "--group", "containers"
    python = python_with(
        ["python=3.13"], [ROOT, "numpy==2.6.*", *groups, "dask[array]", "scikit-learn"]
    )
    assert n_passed(python) > 2000


@pytest.mark.parametrize(("torch", "version"), [("2.9", "3.12"), ("2.14", "3.13")])
def test_the_torch_tests(python_with, torch, version):
    others = "--group", "core-tests", "expecttest", "safetensors"
    python = python_with([f"python={version}", f"pytorch-cpu={torch}"], [ROOT, *others, "pandas"])
    assert n_passed(python, "-k", "torch") > 1000


def test_the_oldest_cupy(python_with, monkeypatch):
    cuda = "cupy-cuda12x==14.0.*", "nvidia-cuda-nvrtc-cu12", "nvidia-cuda-runtime-cu12"
    python = python_with(["python=3.12"], [ROOT, "--group", "core-tests", *cuda])
    (nvrtc,) = python.parent.parent.glob("lib/python3.12/site-packages/nvidia/cuda_nvrtc/lib")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(nvrtc))
    assert n_passed(python, "-k", "cupy or test_cuda") > 500


def test_a_free_threaded_python_keeps_its_gil_off(python_with):
    python = python_with(["python-freethreading=3.14"], [ROOT, "--group", "core-tests"])
    code = """
        import sys, nubin_xp as nb
        with nb.config(engine="native"):
            print(nb.Bins([1]).index(2), sys._is_gil_enabled())
    """
    assert run_python(code, python=python) == "1 False"
    files = "tests/runtime/test_concurrency.py", "tests/runtime/test_fast_path.py"
    assert n_passed(python, *files) > 50


def test_the_check_of_a_gpu_machine_with_no_network(python_with, tmp_path, monkeypatch):
    """The machine has a GPU machine's usual packages, but torch is a CPU build."""
    usual = "numpy==2.5.*", "cupy-cuda13x==14.*", "jax", "scikit-build-core", "nanobind"
    cuda = "nvidia-cuda-nvrtc==13.0.*", "nvidia-cuda-runtime==13.0.*"
    python = python_with(
        ["python=3.12", "pytorch-cpu=2.10"], [*usual, *cuda, "pytest", "hypothesis"]
    )
    command = python, "-m", "tests.gpu_machine", "--wheels", tmp_path / "wheels", "--out", tmp_path
    output_of(*command, "gather")
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    done = subprocess.run([*command, "check"], cwd=ROOT, timeout=600)
    report = (tmp_path / "report.txt").read_text()
    for step in "wheels", "build", "engines", "targets", "data":
        assert f"{step}: passed" in report, report
    assert ": failed" not in report, report
    assert "native: available" in report
    assert done.returncode == ("\n0 tests passed on a GPU" in report)
