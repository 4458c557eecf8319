"""The kernel's source, and the macros that make one entry of it. Each is compiled on first use."""

import functools
import importlib.resources
from typing import NamedTuple

from ..._arrays.dtypes import STORED_TYPES

THREADS = 512
_FILES = "items.cuh", "slots.cuh", "sinks.cuh", "kernel.cu"


class Variant(NamedTuple):
    sink: str  # A struct of sinks.cuh.
    fields: int = 0  # A bit for each row of totals.
    weighted: bool = False
    columns: int = 1  # The coordinates of x.
    operands: int = 1  # The results of a map, or the weights and values of a reduction.
    features: bool = False
    shared_sink: bool = False  # Whether the totals, or the pieces of `interp`, fit shared memory.
    shared_tables: bool = False
    # Of each array, for a packed kernel. The general one reads any types in any layout.
    types: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """What a profiler shows."""
        return "_".join(["nubin", self.sink.lower(), *(STORED_TYPES[code] for code in self.types)])

    def source(self) -> str:
        macros = {name.upper(): int(getattr(self, name)) for name in self._fields[1:-1]} | {
            "ENTRY": self.name,
            "SINK": self.sink,
            "THREADS": THREADS,
            "PACKED": int(bool(self.types)),
            "TYPES": ", ".join(map(str, self.types or [0])),
        }
        return "".join(f"#define {name} {text}\n" for name, text in macros.items()) + body()


# A cell must round on the device exactly as it did when the host built the table.
OPTIONS = "--std=c++17", "--fmad=false"


@functools.cache
def body() -> str:
    folder = importlib.resources.files(__package__)
    return "".join(
        f'#line 1 "{name}"\n{folder.joinpath(name).read_text("utf-8")}' for name in _FILES
    )
