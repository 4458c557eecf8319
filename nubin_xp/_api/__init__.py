"""The public classes and drop-ins, which only translate their arguments into jobs.

This file holds what the classes share and users do not call.
"""

import contextlib
import sys
from typing import Any, ClassVar, Self

from .._edges import storage
from .._edges.binning import Binning, Binnings

_unregistered: list[type["Immutable"]] = []


def register_pytrees() -> None:
    """Make the public classes known to JAX, if it has been imported. We never import it."""
    while _unregistered and (tree_util := getattr(sys.modules.get("jax"), "tree_util", None)):
        with contextlib.suppress(IndexError):  # Another thread has taken the last one.
            _unregistered.pop()._register_pytree(tree_util)


class Immutable:
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _unregistered.append(cls)

    @classmethod
    def _register_pytree(cls, tree_util: Any) -> None:
        """Register the class as a static pytree, so that jitted functions can take it."""
        tree_util.register_static(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")


class BinsBase(Immutable):
    """The state of Bins, FeatureBins and JointBins, and how it is compared and pickled."""

    _binnings: Binnings  # One for each axis of JointBins, and otherwise just one.
    _binning: Binning  # The first of them.
    _per_feature: ClassVar[bool] = False
    _is_joint: ClassVar[bool] = False

    def _set_binnings(self, *binnings: Binning) -> None:
        vars(self).update(_binnings=binnings, _binning=binnings[0])
        register_pytrees()

    @classmethod
    def _from_binning(cls, *binnings: Binning) -> Self:
        bins = cls.__new__(cls)
        bins._set_binnings(*binnings)
        return bins

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BinsBase) or self._is_joint != other._is_joint:
            return NotImplemented
        ours, theirs = self._binnings, other._binnings
        return len(ours) == len(theirs) and all(map(Binning.has_same_bins, ours, theirs))

    def __hash__(self) -> int:
        return hash(tuple(map(Binning.hash_of_bins, self._binnings)))

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_state(self._binning)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_binnings(storage.from_state(state, per_feature=self._per_feature))


def make_public_bins(binnings: Binnings, is_joint: bool) -> Any:
    """Return the public object for these bins. Its class is looked up, since it imports Summary."""
    kind = is_joint, binnings[0].per_feature
    cls = next(c for c in BinsBase.__subclasses__() if (c._is_joint, c._per_feature) == kind)
    return cls._from_binning(*binnings)
