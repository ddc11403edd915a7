"""Keeps compiled programs in step with a user's schedules, optimizers and phases."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.keys import wrap_words
from jspsa._core.structs import PyTree, static, strongly_typed, struct
from jspsa._tracing.jaxprs import Fingerprint
from jspsa._tracing.traces import pure_trace
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.wrapper import PhaseWrapper, told


@struct
class Versioned(PhaseWrapper):
    """A phase that holds a user's code, with what that code computed as part of its structure."""

    inner: Phase
    #: The class is there since JAX's own dataclasses find two with like fields equal.
    version: tuple[type, Fingerprint] = static()

    def init(self, x: jax.Array, settings: Settings) -> PyTree:
        return self.inner.init(x, settings)

    def ask(self, key: jax.Array, k: jax.Array, state: PyTree) -> jax.Array:
        return self.inner.ask(key, k, state)

    def ask_one(self, key: jax.Array, k: jax.Array, state: PyTree, index: jax.Array) -> jax.Array:
        return self.inner.ask_one(key, k, state, index)

    def tell_late(
        self, key: jax.Array, k: jax.Array, asked: PyTree, state: PyTree, values: jax.Array
    ) -> PyTree:
        return told(self.inner, key, k, asked, state, values)

    def answer(self, state: PyTree) -> jax.Array:
        return self.inner.answer(state)

    def report(self, state: PyTree) -> Settings:
        return self.inner.report(state)


def versioned(phases: Sequence[Phase], task: Task) -> tuple[Phase, ...]:
    """The phases that have steps; those with a user's code in them as ``Versioned``."""
    found = [phase for phase in phases if phase.steps > 0]
    codes = {index: code for index, phase in enumerate(found) if (code := list(_user_code(phase)))}
    x, settings = jax.ShapeDtypeStruct((task.size,), task.dtype), dict[str, Any]()
    for index, phase in enumerate(found[: max(codes, default=-1) + 1]):
        if index in codes:
            shapes = (phase, np.zeros(2, np.uint32), np.int32(0), x, settings)
            jaxpr = pure_trace("method", _use_once, shapes, *codes[index])
            found[index] = Versioned(phase, (type(phase), Fingerprint(jaxpr, [])))
        if index < max(codes):
            settings = settings | jax.eval_shape(_first_report, found[index], x, settings)
    return tuple(found)


@jax.jit
def _first_report(phase: Phase, x: jax.Array, settings: Settings) -> Settings:
    return jax.tree.map(strongly_typed, phase.report(phase.init(x, settings)))


def _use_once(phase: Phase, words: Any, k: jax.Array, x: jax.Array, settings: Settings) -> PyTree:
    key, state = wrap_words(words), jax.tree.map(jnp.asarray, phase.init(x, settings))
    points = phase.ask(key, k, state), phase.ask_one(key, k, state, k)
    values = jnp.broadcast_to(x[0], (phase.num_points,))
    return points, phase.tell(key, k, state, values), phase.answer(state), phase.report(state)


def _user_code(node: Any) -> Iterator[Any]:
    """The functions and classes in ``node`` that may read what the user can change."""
    if node is None or type(node) in (int, float, bool, str) or isinstance(node, Versioned):
        return
    is_ours = str(getattr(node, "__module__", "")).startswith("jspsa.")
    parts: Any = ()
    if isinstance(node, functools.partial):
        parts = (node.func, *node.args, *node.keywords.values())
    elif isinstance(node, dict | tuple | list):
        parts = node.values() if isinstance(node, dict) else node
    elif dataclasses.is_dataclass(node):
        parts = [getattr(node, field.name) for field in dataclasses.fields(node)]
        if not is_ours:
            yield type(node)
    elif callable(node) or isinstance(node, Phase):
        may_change = not is_ours or getattr(node, "__closure__", None)
        yield from [node] if may_change else []
    for part in parts:
        yield from _user_code(part)
