"""Starts that are more than arrays: a pandas Series, and a PennyLane tensor."""

import dataclasses
import sys
from typing import Any, TypeAlias

import numpy as np


class LabelledArray(np.ndarray):
    """An array that also answers to labels. What is computed from it is a plain array.

    A real Series would align ``x[1:] - x[:-1]`` by label, and so silently change its value.
    """

    _labels: "Labels | None" = None

    def __getitem__(self, key: Any) -> Any:
        names = key if isinstance(key, list) else [key]
        if self._labels is not None and any(isinstance(name, str) for name in names):
            found = self._labels.for_result(self.view(np.ndarray))[key]
            return found.to_numpy() if hasattr(found, "to_numpy") else found
        return self.view(np.ndarray)[key]

    def __getattr__(self, name: str) -> Any:
        labels = self._labels
        if labels is not None and name in labels.index:
            return self[name]
        if labels is not None and name in ("loc", "index", "keys", "items", "to_dict"):
            return getattr(labels.for_result(self.view(np.ndarray)), name)
        raise AttributeError(f"The parameters have no label or attribute {name!r}.")

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        plain = self.view(np.ndarray)
        return (
            plain.__reduce__() if self._labels is None else (self._labels.for_objective, (plain,))
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Those of a pandas Series."""

    index: Any
    name: Any

    is_fixed = False

    def for_objective(self, array: np.ndarray) -> Any:
        labelled = array.view(LabelledArray)
        labelled._labels = self
        return labelled

    def for_result(self, array: np.ndarray) -> Any:
        import pandas  # The user has, to make the start.

        if array.ndim == 1:
            return pandas.Series(array, self.index, name=self.name)
        return pandas.DataFrame(array, columns=self.index)


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor:
    """The class of a PennyLane tensor, and whether it has ``requires_grad=False``."""

    make: type
    is_fixed: bool

    def for_result(self, array: np.ndarray) -> Any:
        return self.make(array, requires_grad=not self.is_fixed)

    for_objective = for_result


Kind: TypeAlias = Labels | Tensor | None


def kind_of(leaf: Any) -> Kind:
    if _is_series(leaf):
        return Labels(leaf.index, leaf.name)
    if isinstance(leaf, np.ndarray) and hasattr(leaf, "requires_grad"):
        return Tensor(type(leaf), not leaf.requires_grad)
    return None


def in_order(kind: Kind, entry: Any) -> Any:
    """An option's values for one leaf, in the start's order if both have the same labels."""
    if isinstance(kind, Labels) and _is_series(entry):
        is_reordered = entry.index.is_unique and set(entry.index) == set(kind.index)
        return entry.reindex(kind.index) if is_reordered else entry
    return entry


def _is_series(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))
