"""Times an expression in another Python, in turns with the contenders of this one.

Run as a script, this is the other side, and needs nothing but NumPy.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import weakref
from pathlib import Path
from typing import Any

import numpy as np

# Set by --other-python.
with_newer_numpy: str | None = None


def find_numpy_version(executable: str) -> str:
    """Return the version of another Python's NumPy, which must be 2.5 or later."""
    command = [executable, "-Ic", "import numpy; print(numpy.__version__)"]
    version = subprocess.run(command, capture_output=True, text=True).stdout.strip()
    if not version or np.lib.NumpyVersion(version) < "2.5.0":
        raise ValueError(f"--other-python needs NumPy 2.5 or later, but has {version or 'none'}")
    return version


class OtherPython:
    """Evaluates `expression`, which sees the arrays by name. `failure` is None if it ran."""

    def __init__(
        self, executable: str, expression: str, arrays: dict[str, Any], environment: dict[str, str]
    ) -> None:
        self._folder = tempfile.TemporaryDirectory()
        np.savez(Path(self._folder.name) / "input.npz", **arrays)
        process = subprocess.Popen(
            [executable, "-I", __file__, self._folder.name, expression],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
        )
        assert process.stdin
        assert process.stdout
        self._requests, self._replies = process.stdin, process.stdout
        weakref.finalize(self, process.communicate)
        self.failure: str | None = json.loads(self._replies.readline() or '"it has no NumPy"')

    def load_result(self) -> Any:
        return np.load(Path(self._folder.name) / "result.npy")

    def time_runs(self, loops: int) -> float:
        print(loops, file=self._requests, flush=True)
        return float(self._replies.readline())


def _serve_timings(folder: Path, expression: str) -> None:
    with np.load(folder / "input.npz") as arrays:
        names = {"np": np} | dict(arrays)
    try:
        run = eval(f"lambda: {expression}", names)
        np.save(folder / "result.npy", run())
    except Exception as error:
        print(json.dumps(f"{type(error).__name__}: {error}"), flush=True)
        return
    print("null", flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        for _ in range(int(line)):
            run()
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    _serve_timings(Path(sys.argv[1]), sys.argv[2])
