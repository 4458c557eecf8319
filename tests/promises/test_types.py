"""The types that users get."""

import sys
from pathlib import Path

import pytest

from ..support.processes import output_of


@pytest.mark.build
def test_the_type_out_follows_the_type_in_and_wrong_options_are_caught():
    for package in "mypy", "torch", "jax", "dask", "polars", "xarray":
        pytest.importorskip(package)
    program = Path(__file__).with_name("typed_program.py")
    assert "Success" in output_of(sys.executable, "-m", "mypy", program)
