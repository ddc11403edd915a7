"""Keeps compiled programs in step with a user's schedules, projections, optimizers and phases.

JAX reuses a program for the same function, even if a variable that it reads has changed. So such
functions are traced afresh at each call, and JAX is handed what they computed to compare.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jspsa._core.keys import wrap_words
from jspsa._core.structs import PyTree, static, struct
from jspsa._tracing.effects import observe
from jspsa._tracing.jaxprs import Fingerprint
from jspsa._tracing.lapack import evaluate_safely
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.wrapper import PhaseWrapper
from jspsa.run.stepping import begin, conclude, first_answer


class TracedFunction:
    """A function of one array, as it was when this was made. Equal ones share their programs."""

    def __init__(self, name: str, function: Callable[[Any], Any], like: Any, given: Any) -> None:
        jaxpr = _trace(name, given, lambda x: function(x), like)
        self._jaxpr = core.ClosedJaxpr(jaxpr.jaxpr, list(map(kept, jaxpr.consts)))
        self.fingerprint, self._dtype = Fingerprint(jaxpr, []), like.dtype

    def __call__(self, x: jax.Array) -> jax.Array:
        return evaluate_safely(self._jaxpr, x.astype(self._dtype))[0]

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, TracedFunction) and self.fingerprint == other.fingerprint


def kept(constant: Any) -> Any:
    """A constant of a jaxpr, safe from later changes to the user's array."""
    return np.array(constant) if isinstance(constant, np.ndarray) else constant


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

    def tell(self, key: jax.Array, k: jax.Array, state: PyTree, values: jax.Array) -> PyTree:
        return self.inner.tell(key, k, state, values)

    def answer(self, state: PyTree) -> jax.Array:
        return self.inner.answer(state)

    def report(self, state: PyTree) -> Settings:
        return self.inner.report(state)


def versioned(phases: Sequence[Phase], task: Task) -> tuple[Phase, ...]:
    """The phases that have steps; those with a user's code in them as ``Versioned``."""
    found = [phase for phase in phases if phase.steps > 0]
    foreign = [index for index, phase in enumerate(found) if _holds_user_code(phase)]
    if not foreign:
        return tuple(found)
    x = jax.ShapeDtypeStruct((task.size,), task.dtype)
    answer = jax.eval_shape(first_answer, task.space, x)
    for index, phase in enumerate(found[: foreign[-1] + 1]):
        if index in foreign:
            shapes = (np.zeros(2, np.uint32), np.int32(0), x, answer.settings)
            jaxpr = _trace("method", phase, lambda *args: _use_once(*args), phase, *shapes)
            found[index] = phase = Versioned(phase, (type(phase), Fingerprint(jaxpr, [])))
        if index < foreign[-1]:
            carry = jax.eval_shape(begin, phase, answer)
            answer = jax.eval_shape(conclude, phase, task.space, carry, answer)
    return tuple(found)


def _use_once(phase: Phase, words: Any, k: jax.Array, x: jax.Array, settings: Settings) -> PyTree:
    key, state = wrap_words(words), jax.tree.map(jnp.asarray, phase.init(x, settings))
    points = phase.ask(key, k, state), phase.ask_one(key, k, state, k)
    values = jnp.broadcast_to(x[0], (phase.num_points,))
    return points, phase.tell(key, k, state, values), phase.answer(state), phase.report(state)


def _trace(name: str, given: Any, fresh: Callable[..., Any], *shapes: Any) -> Any:
    """``fresh`` must be a new function, since JAX remembers the trace of one that it has seen."""
    with observe(given) as effects:
        traced = jax.make_jaxpr(fresh)(*shapes)
    if effects.noise:
        raise TypeError(
            f"`{name}` is compiled, but {effects.noise}, and that would be frozen. Write it with "
            "jax.numpy, as a function of its arguments alone."
        )
    return traced


def _holds_user_code(node: Any) -> bool:
    if node is None or type(node) in (int, float, bool, str) or isinstance(node, Versioned):
        return False
    if isinstance(node, functools.partial):
        return _holds_user_code((node.func, *node.args, *node.keywords.values()))
    if isinstance(node, dict):
        return _holds_user_code(list(node.values()))
    if isinstance(node, tuple | list):
        return any(map(_holds_user_code, node))
    is_ours = str(getattr(node, "__module__", "")).startswith("jspsa.")
    if dataclasses.is_dataclass(node):
        fields = [getattr(node, field.name) for field in dataclasses.fields(node)]
        return not is_ours or _holds_user_code(fields)
    is_code = callable(node) or isinstance(node, Phase)
    return is_code and not (is_ours and getattr(node, "__closure__", None) is None)
