"""The settings: which engine runs a call, and on how many threads."""

import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, get_args

from ._arrays.dtypes import as_integer

EngineName = Literal["auto", "portable", "native", "cuda", "search"]
ENGINES = get_args(EngineName)


class Settings(NamedTuple):
    engine: str
    threads: int | None  # None leaves it to the array's library.


_current: ContextVar[Settings | None] = ContextVar("nubin_xp.config", default=None)


def settings() -> Settings:
    return _current.get() or _from_environment()


def config(
    *, engine: EngineName | None = None, threads: int | None = None
) -> AbstractContextManager[None]:
    """Choose the engine and the number of threads, for the current thread or task.

    Parameters
    ----------
    engine : {"auto", "portable", "native", "cuda", "search"}, optional
        Any engine but ``"auto"`` is really used, or the call raises.
    threads : int, optional
        The most threads that one call may use.

    Examples
    --------
    >>> with nb.config(engine="portable", threads=1):
    ...     nb.Bins([0, 10]).index([-1, 5])
    array([0, 1])
    """
    return _override_settings(
        None if engine is None else _validate_engine(engine, "engine"),
        None if threads is None else _validate_threads(as_integer(threads, "threads"), "threads"),
    )


@contextmanager
def _override_settings(engine: str | None, threads: int | None) -> Iterator[None]:
    outer = settings()
    token = _current.set(Settings(engine or outer.engine, threads or outer.threads))
    try:
        yield
    finally:
        _current.reset(token)


def default_threads() -> int:
    """Count the CPUs that this process may use, at most OMP_NUM_THREADS."""
    affinity = getattr(os, "sched_getaffinity", None)
    cpus = len(affinity(0)) if affinity else os.cpu_count() or 1
    outer_level = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpus, int(outer_level) or cpus) if outer_level.isdecimal() else cpus


@functools.cache
def _from_environment() -> Settings:
    engine = _validate_engine(os.environ.get("NUBIN_XP_ENGINE") or "auto", "NUBIN_XP_ENGINE")
    threads = os.environ.get("NUBIN_XP_THREADS", "").strip()
    if not threads:
        return Settings(engine, None)
    if not threads.isdecimal():
        raise ValueError(f"NUBIN_XP_THREADS must be a positive integer, not {threads!r}")
    return Settings(engine, _validate_threads(int(threads), "NUBIN_XP_THREADS"))


SETTINGS_SOURCES: Any = _current, _from_environment  # The fast path reads these itself.


def _validate_engine(engine: str, argument: str) -> str:
    if not isinstance(engine, str) or engine not in ENGINES:
        raise ValueError(f"{argument} must be one of {', '.join(ENGINES)}, not {engine!r}")
    return engine


def _validate_threads(threads: int, argument: str) -> int:
    if threads < 1:
        raise ValueError(f"{argument} must be at least 1, not {threads}")
    return min(threads, 1024)
