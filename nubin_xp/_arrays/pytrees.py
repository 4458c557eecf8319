"""Makes classes static JAX pytrees, whenever JAX is imported, and without importing it."""

import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
_waiting: list[type] = []


def register_static_pytree(cls: Class) -> Class:
    """Its objects may then be arguments of a jitted function. They must be hashable."""
    _waiting.append(cls)
    if hasattr(sys.modules.get("jax"), "tree_util"):
        _register(sys.modules["jax"])
    elif _WATCHER not in sys.meta_path:
        sys.meta_path.insert(0, _WATCHER)
    return cls


def _register(jax: ModuleType) -> None:
    while _waiting:
        jax.tree_util.register_static(_waiting.pop())


class _Watcher:
    """`jax.jit` refuses an unknown argument before any of our code runs, so that is too late.

    It stays on `sys.meta_path`, since another thread may be walking that list.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != "jax" or not _waiting:
            return None
        others = [
            f for f in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(f, "find_spec")
        ]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Stands in for JAX's own loader until the module runs."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _register(module)


_WATCHER = _Watcher()
