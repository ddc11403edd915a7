"""Runs a compiled function on several cores at once, with an equal part of the lanes on each.

All the Python round the loop of a small study is then done once, and not again for each core.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib import xla_client

from jspsa._core.compiling import CompilerOptions
from jspsa._core.structs import PyTree
from jspsa._tracing.primitives import is_key
from jspsa.lanes.one_kernel import is_safe_here
from jspsa.run.stepping import PerLane, without_lanes


def may_run_in_parts() -> bool:
    """A thread's programs run in turn unless it names a stream for each, which is not public."""
    return is_safe_here() and hasattr(xla_client, "execution_stream_id")


@dataclasses.dataclass(frozen=True)
class InParts:
    """Is called and traced as a jitted function is. Every result must have the lanes first."""

    jitted: Any
    parts: int = 1

    @staticmethod
    def of(function: Callable[..., PyTree], options: CompilerOptions | None) -> "InParts":
        # It takes plain lists, since taking a stepper apart costs as much as the rest of a call.
        def flat(shared: Any, nodes: list[Any]) -> PyTree:
            structure, places = shared
            marked = [PerLane(node) if i in places else node for i, node in enumerate(nodes)]
            return function(*structure.unflatten(marked))

        flat.__name__ = getattr(function, "func", function).__name__
        return InParts(jax.jit(flat, static_argnums=0, compiler_options=options))

    def in_parts(self, parts: int) -> "InParts":
        return InParts(self.jitted, parts)

    def __call__(self, *args: PyTree) -> PyTree:
        shared, given = self._split(args, _rows)
        if self.parts == 1:
            return self.jitted(shared, *given)
        results = []
        for part, nodes in enumerate(given):
            with xla_client.execution_stream_id(threading.get_ident() + part):
                results.append(self.jitted(shared, nodes))
        return jax.tree.map(_joined, *results)

    def trace(self, *args: PyTree) -> Any:
        shared, given = self._split(args, _shape_of_rows)
        return self.jitted.trace(shared, given[0])

    def _split(self, args: PyTree, take: Callable[[Any, int, int], Any]) -> tuple[Any, list[Any]]:
        """The structure, and for each part a list of its leaves and of its ``PerLane`` values."""
        nodes, structure = jax.tree.flatten(args, is_leaf=lambda node: isinstance(node, PerLane))
        places = tuple(place for place, node in enumerate(nodes) if isinstance(node, PerLane))
        if self.parts == 1:
            return (structure, places), [list(map(without_lanes, nodes))]
        leaves, inner = jax.tree.flatten([nodes[place].value for place in places])
        width, given = leaves[0].shape[0] // self.parts, []
        for first in range(0, width * self.parts, width):
            own = jax.tree.unflatten(inner, [take(leaf, first, width) for leaf in leaves])
            changed = dict(zip(places, own, strict=True))
            given.append([changed.get(place, node) for place, node in enumerate(nodes)])
        return (structure, places), given


def _rows(array: Any, first: int, count: int) -> Any:
    is_plain = type(array) is np.ndarray or not is_key(array.dtype)
    return (np.asarray(array) if is_plain else array)[first : first + count]


def _shape_of_rows(array: Any, first: int, count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count, *array.shape[1:]), array.dtype)


def _joined(*pieces: jax.Array) -> Any:
    return (jnp if is_key(pieces[0].dtype) else np).concatenate(pieces)
