"""The decorator through which torch.compile and torch.export meet every public function."""

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# The methods and the drop-ins that can be part of a graph.
_IN_GRAPHS = "index lookup interp locate count __getitem__ digitize searchsorted".split()


def intercept_tracing(function: Function) -> Function:
    """Keep Dynamo from stepping into a function: it would redo our NumPy calls by torch's rules.

    A call on tensors joins the graph as a whole, if it can. Any other breaks the graph.
    """
    modules, name = sys.modules, function.__name__
    joins_graphs, is_method = name in _IN_GRAPHS, "." in function.__qualname__
    late: list[Callable[..., Any]] = []  # These need torch, which is imported only by its users.

    def copy_result(*args: Any) -> Any:
        """Return writable copies of the edges, since Dynamo fails on an immutable array."""
        return copy.deepcopy(function(*args))

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in modules:
            return function(*args, **kwargs)
        compiler = modules["torch"].compiler
        if joins_graphs and compiler.is_compiling():
            from .._torch import graphs

            if not compiler.is_dynamo_compiling():
                graphs.pin_dtypes(args, kwargs)
            elif (result := graphs.trace_function(name, is_method, args, kwargs)) is not None:
                return result
        if not late:
            from .torch_library import dynamo_may_be_watching

            untraced = compiler.disable(copy_result if name == "edges" else function)
            late[:] = dynamo_may_be_watching, untraced
        return (late[1] if late[0]() else function)(*args, **kwargs)

    # Dynamo limits the graphs of each code object, so the functions must not share one.
    wrapper.__code__ = wrapper.__code__.replace(co_name=name)
    return cast(Function, functools.wraps(function)(wrapper))
