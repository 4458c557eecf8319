"""Decorators for the public methods, which tell a type checker that the type out follows x's.

The drop-ins have overloads instead, since their data may be passed by name. At run time each
decorator is only `intercept_tracing`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import EllipsisType
from typing import (
    TYPE_CHECKING,
    Any,
    Concatenate,
    Literal,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypeVar,
    overload,
)

import numpy as np

from .._arrays.tracing import intercept_tracing

if TYPE_CHECKING:
    from .summary import Summary


class _InMemory(Protocol):
    """An array of torch, CuPy, JAX or the standard."""

    @property
    def shape(self) -> Any: ...
    @property
    def device(self) -> Any: ...


class _Lazy(Protocol):
    """A Dask array."""

    @property
    def numblocks(self) -> Any: ...


class _Labelled(Protocol):
    """A DataArray. With `dim` its totals are one too, and otherwise they are in NumPy."""

    @property
    def dims(self) -> tuple[Hashable, ...]: ...
    @property
    def coords(self) -> Mapping[Any, Any]: ...


Options = ParamSpec("Options")
NumPyArray: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Scalar: TypeAlias = "float | np.generic"
ArrayT = TypeVar("ArrayT", bound=_InMemory | _Lazy)
T = TypeVar("T")
# One array, a point's coordinates, or an array for each feature.
OneOrMany: TypeAlias = T | tuple[T, ...] | Mapping[Any, T]
Coordinates: TypeAlias = T | Sequence[T]
Method: TypeAlias = Callable[Concatenate[Any, Any, Options], Any]

if TYPE_CHECKING:
    Masked: TypeAlias = np.ma.MaskedArray[Any, np.dtype[Any]]
    Bound = TypeVar("Bound", covariant=True)

    class _Descriptor(Protocol[Bound]):
        @overload
        def __get__(self, instance: None, owner: type, /) -> Callable[..., Any]: ...
        @overload
        def __get__(self, instance: object, owner: type | None = None, /) -> Bound: ...

    class _ForEachValue(Protocol[Options]):
        @overload
        def __call__(self, x: Masked, /, *a: Options.args, **k: Options.kwargs) -> Masked: ...
        @overload
        def __call__(
            self, x: OneOrMany[NumPyArray], /, *a: Options.args, **k: Options.kwargs
        ) -> NumPyArray: ...
        @overload
        def __call__(self, x: Scalar, /, *a: Options.args, **k: Options.kwargs) -> Any: ...
        @overload
        def __call__(
            self, x: OneOrMany[_Labelled], /, *a: Options.args, **k: Options.kwargs
        ) -> NumPyArray: ...
        @overload
        def __call__(
            self, x: OneOrMany[ArrayT], /, *a: Options.args, **k: Options.kwargs
        ) -> ArrayT: ...
        @overload
        def __call__(self, x: object, /, *a: Options.args, **k: Options.kwargs) -> NumPyArray: ...

    class _TwoForEachValue(Protocol):
        @overload
        def __call__(self, x: Masked, /) -> tuple[Masked, Masked]: ...
        @overload
        def __call__(self, x: OneOrMany[NumPyArray], /) -> tuple[NumPyArray, NumPyArray]: ...
        @overload
        def __call__(self, x: Scalar, /) -> tuple[Any, Any]: ...
        @overload
        def __call__(self, x: OneOrMany[ArrayT], /) -> tuple[ArrayT, ArrayT]: ...
        @overload
        def __call__(self, x: object, /) -> tuple[NumPyArray, NumPyArray]: ...

    class _ForEachSlot(Protocol[Options]):
        @overload
        def __call__(
            self, x: OneOrMany[NumPyArray], /, *a: Options.args, **k: Options.kwargs
        ) -> NumPyArray: ...
        @overload
        def __call__(
            self, x: OneOrMany[_Labelled], /, *a: Options.args, **k: Options.kwargs
        ) -> Any: ...
        @overload
        def __call__(
            self, x: OneOrMany[ArrayT], /, *a: Options.args, **k: Options.kwargs
        ) -> ArrayT: ...
        @overload
        def __call__(self, x: object, /, *a: Options.args, **k: Options.kwargs) -> NumPyArray: ...

    class _Summarizes(Protocol[Options]):
        @overload
        def __call__(
            self, x: OneOrMany[NumPyArray], /, *a: Options.args, **k: Options.kwargs
        ) -> Summary[NumPyArray]: ...
        @overload
        def __call__(
            self, x: OneOrMany[_Labelled], /, *a: Options.args, **k: Options.kwargs
        ) -> Summary[Any]: ...
        @overload
        def __call__(
            self, x: OneOrMany[ArrayT], /, *a: Options.args, **k: Options.kwargs
        ) -> Summary[ArrayT]: ...
        @overload
        def __call__(
            self, x: object, /, *a: Options.args, **k: Options.kwargs
        ) -> Summary[NumPyArray]: ...

    def for_each_value(method: Method[Options]) -> _Descriptor[_ForEachValue[Options]]: ...
    def two_for_each_value(method: Method[[]]) -> _Descriptor[_TwoForEachValue]: ...
    def for_each_slot(method: Method[Options]) -> _Descriptor[_ForEachSlot[Options]]: ...
    def summarizes(method: Method[Options]) -> _Descriptor[_Summarizes[Options]]: ...

else:
    for_each_value = two_for_each_value = for_each_slot = summarizes = intercept_tracing


Axis: TypeAlias = int | tuple[int, ...] | None
Dim: TypeAlias = Hashable | Iterable[Hashable] | EllipsisType | None
Own: TypeAlias = Literal["own"] | None
