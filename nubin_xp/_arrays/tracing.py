"""Keeps calls out of the sight of torch.compile."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def untraced(function: Function) -> Function:
    """torch.compile would redo our NumPy calls in torch, by other rules."""
    modules = sys.modules
    hidden: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in modules:
            return function(*args, **kwargs)
        if not hidden:
            from .torch_library import dynamo_may_be_watching

            hidden[:] = dynamo_may_be_watching, modules["torch"].compiler.disable(function)
        return (hidden[1] if hidden[0]() else function)(*args, **kwargs)

    return cast(Function, wrapper)
