"""Compiles a short program for a CPU, or a part of one, into a single kernel.

XLA's runtime schedules a program's kernels one by one and shares them among its threads, which
takes as long as a step of SPSA for a hundred replications. The mark below is the one that XLA
itself puts on small loops.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jspsa._core.checks import is_traced
from jspsa._core.compiling import CompilerOptions, without_passes
from jspsa._core.structs import PyTree
from jspsa._tracing.jaxprs import Fingerprint
from jspsa._tracing.primitives import PLAIN_LOOPS
from jspsa.lanes.barriers import unshared

_NEWEST_TESTED_JAXLIB = (0, 12)
# The first would hand long sums to a library, and the second split large loops among threads.
_PASSES_OFF = ("dot-library-rewriter", "cpu-parallel-task-assigner")

_copied = jax.jit(functools.partial(jax.tree.map, jax.lax.copy_p.bind))


def is_safe_here() -> bool:
    """XLA promises nothing about the mark, and ends the process where it cannot honour it."""
    return jaxlib.version.__version_info__[:2] <= _NEWEST_TESTED_JAXLIB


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


def on_calling_thread(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """``function``, in a form that JAX runs at once, and not by waking a thread and waiting for it.

    JAX does that for a program with a callback. This one is never called, and XLA removes it.
    """

    @functools.wraps(function)
    def with_callback(*arguments: Any) -> jax.Array:
        return jax.lax.cond(
            False, lambda x: jax.pure_callback(np.asarray, x, x), lambda x: x, function(*arguments)
        )

    return with_callback


def as_one_kernel(
    function: Callable[[Any], jax.Array], example: np.ndarray, options: CompilerOptions
) -> Callable[[Any], jax.Array] | None:
    """``function`` jitted for arguments like ``example``; ``None`` if it cannot be one kernel."""
    inner = jax.jit(function)

    def marked(argument: jax.Array) -> jax.Array:
        return in_one_kernel(lambda: inner(argument))

    program = Fingerprint(inner.trace(example).jaxpr, [])
    if (
        is_safe_here()
        and program.values is not None
        and program.operations <= {"jit", *PLAIN_LOOPS}
    ):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            options = without_passes(options, _PASSES_OFF)
            whole = jax.jit(on_calling_thread(marked), compiler_options=options)
            whole(example).block_until_ready()
            return whole
    return None
