"""Every case, with its targets. A name is a path, and flags select cases by their names."""

from ..model import Case
from . import index, operations, pytorch, small_calls


def all_cases() -> list[Case]:
    return [*index.cases(), *operations.cases(), *small_calls.cases(), *pytorch.cases()]
