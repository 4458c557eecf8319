"""Times `np.searchsorted` of another Python's NumPy, in turns with the contenders of this one.

Run as a script, this is the other side, and needs nothing but NumPy.
"""

import subprocess
import sys
import tempfile
import time
import weakref
from pathlib import Path
from typing import Any

import numpy as np

python: str | None = None  # Set by --other-python.


class OtherNumpy:
    def __init__(self, executable: str, edges: Any, x: Any) -> None:
        self._folder = tempfile.TemporaryDirectory()
        np.savez(Path(self._folder.name) / "input.npz", edges=edges, x=x)
        command = [executable, "-I", __file__, self._folder.name]
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        assert process.stdin
        assert process.stdout
        self._requests, self._replies = process.stdin, process.stdout
        weakref.finalize(self, process.communicate)
        self.version = self._replies.readline().strip()

    def result(self) -> Any:
        return np.load(Path(self._folder.name) / "result.npy")

    def clock(self, loops: int) -> float:
        print(loops, file=self._requests, flush=True)
        return float(self._replies.readline())


def _serve(folder: Path) -> None:
    with np.load(folder / "input.npz") as arrays:
        edges, x = arrays["edges"], arrays["x"]
    np.save(folder / "result.npy", np.searchsorted(edges, x, "right"))
    print(np.__version__, flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        for _ in range(int(line)):
            np.searchsorted(edges, x, "right")
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
