"""The choice between evaluating a function in NumPy and compiling it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jspsa._core.compiling import SeldomRun, always_optimises, is_small_on_cpu
from jspsa._core.settings import current_settings
from jspsa._core.structs import PyTree
from jspsa._eager.evaluation import Evaluation
from jspsa._eager.rules import is_plain, require
from jspsa._tracing.jaxprs import or_else

T = TypeVar("T")

_REMEMBERED_PROGRAMS = 256


class Interpreted:
    """A traced function, which takes any arrays and returns NumPy's.

    Attributes:
        shapes: Those of its results.
    """

    def __init__(self, traced: Any) -> None:
        check_plain(traced.jaxpr)
        self.shapes = shapes_of(traced)
        self._evaluation = Evaluation.of(traced.jaxpr)
        self._structure: Any = jax.tree.structure(self.shapes)
        self._dtypes = [aval.dtype for aval in traced.jaxpr.in_avals]

    @np.errstate(all="ignore")
    def __call__(self, *args: PyTree) -> PyTree:
        results = self._evaluation(*as_arguments(args, self._dtypes))
        return self._structure.unflatten([np.array(result, order="C") for result in results])


def check_plain(jaxpr: Any) -> None:
    avals = (*jaxpr.in_avals, *jaxpr.out_avals)
    require(not jaxpr.effects and all(is_plain(aval.dtype) for aval in avals))


def as_arguments(tree: PyTree, dtypes: list[np.dtype]) -> list[Any]:
    # The order of a sum follows the layout, which must be the same in a resumed run.
    pairs = zip(jax.tree.leaves(tree), dtypes, strict=True)
    return [np.asarray(leaf, dtype, order="C")[()] for leaf, dtype in pairs]


def interpreted(function: SeldomRun, *args: PyTree) -> Interpreted | None:
    """``function`` for arguments like these; ``None`` if it must be compiled."""
    return reading_of(Interpreted, function, *args)


def reading_of(reader: Callable[[Any], T], function: SeldomRun, *args: PyTree) -> T | None:
    """What ``reader`` makes of the trace of ``function``; ``None`` if it must be compiled."""
    leaves, structure = jax.tree.flatten(args)
    if always_optimises() or not is_small_on_cpu(leaves):
        return None
    types = tuple(map(_type_of, leaves))
    return _reading_of(reader, function, structure, types, tuple(current_settings().values()))


def call_once(function: SeldomRun, *args: PyTree) -> PyTree:
    """``function(*args)``, in NumPy where that can be."""
    return (interpreted(function, *args) or function)(*args)


def shapes_of(traced: Any) -> PyTree:
    return jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), traced.out_info)


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    """Asking JAX is slow, so the usual cases are told apart without it."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    if type(leaf) in (int, float):
        return (), jax.dtypes.canonicalize_dtype(type(leaf)), True
    known = jax.typeof(leaf)
    return known.shape, known.dtype, known.weak_type


@functools.lru_cache(maxsize=_REMEMBERED_PROGRAMS)
def _reading_of(
    reader: Any, function: SeldomRun, structure: Any, types: tuple[Any, ...], settings: Hashable
) -> Any:
    args = structure.unflatten(jax.ShapeDtypeStruct(*kind[:2], weak_type=kind[2]) for kind in types)
    return _read(reader, function.jitted_for(*args).trace(*args))


@or_else(lambda reader, traced: None)
def _read(reader: Any, traced: Any) -> Any:
    return reader(traced)
