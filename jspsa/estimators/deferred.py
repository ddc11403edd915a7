"""Runs a model's jaxpr so that each large leaf is perturbed only where it is first used.

Layers that are stacked for ``lax.scan`` are perturbed inside the scan, one at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._tracing.jaxprs import bind, replay
from jspsa._tracing.primitives import scan_counts

# A model may apply these to a leaf long before it uses the result. The first keeps its layers.
_PREPARATIONS = ("convert_element_type", "reshape", "transpose")


@dataclasses.dataclass
class Deferred:
    """The array ``make(seed, None)``. If it ``has_layers``, ``make(seed, i)`` is its part ``i``."""

    make: Callable[[jax.Array, jax.Array | None], jax.Array]
    seed: jax.Array
    has_layers: bool
    array: jax.Array | None = None


def made(value: Any) -> Any:
    if not isinstance(value, Deferred):
        return value
    if value.array is None:
        value.array = value.make(value.seed, None)
    return value.array


def evaluate_deferring(closed_jaxpr: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr, some of whose arguments are ``Deferred``."""
    given = frozenset(map(id, (*closed_jaxpr.consts, *arguments)))
    pairs = zip(closed_jaxpr.in_avals, arguments, strict=True)
    total = sum(kind.size for kind, value in pairs if isinstance(value, Deferred))

    def is_worth_waiting_for(value: Any) -> bool:
        """XLA may then have to store it, which should cost less than all the leaves would."""
        return isinstance(value, jax.Array) and id(value) not in given and value.size < total

    apply = functools.partial(_apply, is_worth_waiting_for)
    return list(map(made, replay(closed_jaxpr, arguments, apply)))


def _apply(is_awaited: Callable[[Any], bool], equation: Any, *values: Any) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    waiting = [value for value in values if isinstance(value, Deferred) and value.array is None]
    if not waiting:
        return bind(equation, *map(made, values))
    if name == "jit":
        return replay(params["jaxpr"], values, functools.partial(_apply, is_awaited))
    if name == "scan" and any(map(_has_layers, values[sum(scan_counts(params)) :])):
        return _scan(params, values)
    if name in _PREPARATIONS and len(values) == 1:
        return [_prepared(equation, *waiting)]
    # Left to itself, XLA would make most leaves at the outset. So they wait for the operands
    # that the model has computed.
    others = {place: value for place, value in enumerate(values) if is_awaited(value)}
    seeds, others = jax.lax.optimization_barrier(([leaf.seed for leaf in waiting], others))
    for leaf, seed in zip(waiting, seeds, strict=True):
        leaf.array = leaf.make(seed, None)
    return bind(equation, *(made(others.get(place, value)) for place, value in enumerate(values)))


def _prepared(equation: Any, leaf: Deferred) -> Deferred:
    def make(seed: jax.Array, layer: jax.Array | None) -> jax.Array:
        array = leaf.make(seed, layer)
        return (
            bind(equation, array)[0]
            if layer is None
            else array.astype(equation.params["new_dtype"])
        )

    return Deferred(
        make, leaf.seed, leaf.has_layers and equation.primitive.name == _PREPARATIONS[0]
    )


def _has_layers(value: Any) -> bool:
    return isinstance(value, Deferred) and value.has_layers


def _scan(params: dict[str, Any], values: tuple[Any, ...]) -> list[Any]:
    first, count = scan_counts(params)
    fixed, stacks = list(map(made, values[: first + count])), values[first + count :]

    def body(carry: list[Any], turn: tuple[jax.Array, list[Any]]) -> tuple[list[Any], list[Any]]:
        layer, given = turn
        pairs = zip(stacks, given, strict=True)
        rows = [stack.make(stack.seed, layer) if row is None else row for stack, row in pairs]
        results = replay(params["jaxpr"], [*fixed[:first], *carry, *rows], bind)
        return results[:count], results[count:]

    plain = [None if _has_layers(stack) else made(stack) for stack in stacks]
    turns = jnp.arange(params["length"], dtype=jnp.int32), plain
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = jax.lax.scan(body, fixed[first:], turns, **options)
    return [*carry, *rows]
