"""The choice between evaluating a function in NumPy and compiling it."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jspsa._core.checks import inside_transformation
from jspsa._core.machine import default_platform
from jspsa._core.settings import current_settings
from jspsa._core.structs import PyTree
from jspsa._eager.evaluation import Evaluation
from jspsa._eager.rules import is_plain, require
from jspsa._tracing.effort import always_optimises, brief_options

_MOST_NUMBERS = 2**18
_REMEMBERED_PROGRAMS = 256


class Eager:
    """Like ``jax.jit(function)``, for a function that is called too seldom to repay compiling.

    NumPy runs it while its arguments are small and on a CPU. If it holds an operation that NumPy
    has no rule for, it is compiled with the least effort.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function, self._jitted = function, jax.jit(function)

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        if inside_transformation(leaves) or always_optimises() or default_platform() != "cpu":
            return self._jitted(*args)
        types, settings = tuple(map(_type_of, leaves)), tuple(current_settings().values())
        return _chosen(self._function, structure, types, settings)(args, leaves)


@functools.lru_cache(maxsize=_REMEMBERED_PROGRAMS)
def _chosen(
    function: Callable[..., PyTree], structure: Any, types: tuple[Any, ...], settings: Hashable
) -> Callable[[PyTree, list[Any]], PyTree]:
    """``function`` of arguments of these types, given whole and as leaves."""
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    jitted = jax.jit(function)
    if sum(shape.size for shape in shapes) <= _MOST_NUMBERS:
        traced = jitted.trace(*structure.unflatten(shapes))
        # Any error means a missing rule, or a later JAX that lays out its jaxprs otherwise.
        with contextlib.suppress(Exception):
            return _InNumpy(traced)
        jitted = jax.jit(function, compiler_options=brief_options(traced.jaxpr))
    return lambda args, _: jitted(*args)


class _InNumpy:
    """A traced function, which takes any arrays and returns NumPy's."""

    def __init__(self, traced: Any) -> None:
        jaxpr = traced.jaxpr
        require(not jaxpr.effects)
        require(all(is_plain(aval.dtype) for aval in (*jaxpr.in_avals, *jaxpr.out_avals)))
        self._evaluation = Evaluation(jaxpr)
        self._structure: Any = jax.tree.structure(traced.out_info)
        self._dtypes = [aval.dtype for aval in jaxpr.in_avals]

    @np.errstate(all="ignore")
    def __call__(self, _: PyTree, leaves: list[Any]) -> PyTree:
        # The order of a sum follows the layout, which must be the same in a resumed run.
        pairs = zip(leaves, self._dtypes, strict=True)
        results = self._evaluation(*(np.asarray(x, dtype, order="C")[()] for x, dtype in pairs))
        return self._structure.unflatten([np.array(result, order="C") for result in results])


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    """Asking JAX is slow, so the usual cases are told apart without it."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    if type(leaf) in (int, float):
        return (), jax.dtypes.canonicalize_dtype(type(leaf)), True
    known = jax.typeof(leaf)
    return known.shape, known.dtype, known.weak_type
