"""The choice of engine. Engines hold no policy: arguments are settled before they are called."""

from .base import Call, Engine
from .cuda import Cuda
from .native import Native, warn_if_missing
from .portable import Portable
from .search import Search, searches_all_features

ENGINES: dict[str, Engine] = {
    "portable": Portable(),
    "native": Native(),
    "cuda": Cuda(),
    "search": Search(),
}


def choose_engine(call: Call) -> Engine:
    name = call.settings.engine
    if name == "auto":
        return ENGINES[_fastest(call)]
    if refusal := ENGINES[name].refusal(call):
        raise RuntimeError(f"engine {name!r} cannot serve this call: {refusal}")
    return ENGINES[name]


def _fastest(call: Call) -> str:
    if call.place == "cpu":
        if ENGINES["native"].refusal(call) is None:
            return "native"
        warn_if_missing()
    elif call.place == "cuda" and ENGINES["cuda"].refusal(call) is None:
        return "cuda"
    elif call.place != "traced" and searches_all_features(call):
        # On a device, a chain of array operations loses to the library's one kernel.
        return "search"
    return "portable"
