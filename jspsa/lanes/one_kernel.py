"""Compiles a part of a program for a CPU into a single kernel.

XLA's runtime schedules a program's kernels one by one and shares them among its threads, which
takes as long as a step of SPSA for a hundred replications. The mark below is the one that XLA
itself puts on small loops.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jspsa._core.checks import is_traced
from jspsa._core.structs import PyTree
from jspsa.lanes.barriers import unshared

_copied = jax.jit(functools.partial(jax.tree.map, jax.lax.copy_p.bind))


def in_one_kernel(function: Callable[[], PyTree]) -> PyTree:
    """``function()``, within a larger program.

    XLA aborts the process over a kernel with an argument that nothing in it reads, since it finds
    the kernel's buffers from its operations. Its own passes can leave such an argument in two ways:
    they simplify the last reader away, or copy a constant argument inside. So the kernel's one
    operation is a second call that takes every argument, and a barrier hides what those are.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    # XLA knows an empty array even behind a barrier, so none is passed.
    held = [c if np.size(c) else np.zeros(c.shape, c.dtype) for c in closed.consts]

    def inner(given: list[jax.Array]) -> list[jax.Array]:
        supply = iter(given)
        constants = [next(supply) if is_traced(c) else c for c in held]
        return list(map(unshared, core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, constants))()))

    arguments = jax.lax.optimization_barrier(list(filter(is_traced, held)))
    results = _called(functools.partial(_called, inner), arguments, xla_cpu_small_call="true")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _called(function: Callable[[Any], PyTree], argument: PyTree, **marks: str) -> PyTree:
    # Copied, since a mark goes on whatever made a result, and that must be this call.
    results = jax.jit(lambda argument: _copied(function(argument)))(argument)
    return set_xla_metadata(results, inlineable="false", **marks)


def fence(array: jax.Array) -> jax.Array:
    """A barrier to fusion that a kernel can hold: a call that does nothing, and is not inlined.

    As with any barrier, ``array`` must be :func:`~jspsa.lanes.barriers.unshared`.
    """
    return set_xla_metadata(_copied(array), inlineable="false")
