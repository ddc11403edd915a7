"""Makes a ``while_loop`` end under ``jax.vmap`` wherever it ends under ``jax.jit``.

A mapped ``cond`` runs every branch, and a mapped ``while_loop`` runs its body for lanes that have
stopped. A loop in there may then get values for which it never ends. So each such loop is told
whether its lane has really reached it, and makes no turn if it has not.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._tracing.jaxprs import all_equations, bind, inner_jaxprs, replay
from jspsa._tracing.primitives import CALLS, scan_counts


def has_guarded_loop(jaxpr: Any) -> bool:
    guards = (each for each in all_equations(jaxpr) if each.primitive.name in ("cond", "while"))
    return any(_holds_loop(body) for guard in guards for body in inner_jaxprs(guard))


def with_loops_guarded(closed_jaxpr: Any) -> Any:
    """A jaxpr that computes the same, and is safe to map."""
    if not has_guarded_loop(closed_jaxpr):
        return closed_jaxpr
    return jax.make_jaxpr(functools.partial(_run, closed_jaxpr, True))(*closed_jaxpr.in_avals)


def _holds_loop(jaxpr: Any) -> bool:
    return any(equation.primitive.name == "while" for equation in all_equations(jaxpr))


def _run(closed_jaxpr: Any, is_reached: Any, *arguments: Any) -> list[Any]:
    def apply(equation: Any, *arrays: Any) -> list[Any]:
        name, bodies = equation.primitive.name, inner_jaxprs(equation)
        if name != "while" and not any(map(_holds_loop, bodies)):
            return bind(equation, *arrays)
        if name in CALLS:
            return _run(bodies[0], is_reached, *arrays)
        is_plain = not equation.params.get("branches_platforms")
        rule = _RULES[name] if name in _RULES and is_plain else _lane_by_lane
        return rule(equation, is_reached, *arrays)

    return replay(closed_jaxpr, arguments, apply)


def _cond(equation: Any, is_reached: Any, index: jax.Array, *operands: Any) -> list[Any]:
    branches = [
        functools.partial(_run, branch, is_reached & (index == number))
        for number, branch in enumerate(equation.params["branches"])
    ]
    return lax.switch(index, branches, *operands)


def _while(equation: Any, is_reached: Any, *arrays: Any) -> list[Any]:
    params = equation.params
    own, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list[Any]) -> jax.Array:
        """It has axes of its own if the loop has been through ``jax.vmap`` already."""
        return is_reached & _run(params["cond_jaxpr"], is_reached, *arrays[:own], *carry)[0]

    def advance(carry: list[Any]) -> list[Any]:
        flags = goes_on(carry)
        moved = _run(params["body_jaxpr"], flags.any(), *arrays[own:first], *carry)
        return [
            lax.select(lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)), new, old)
            for new, old in zip(moved, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: goes_on(carry).any(), advance, list(arrays[first:]))


def _scan(equation: Any, is_reached: Any, *arrays: Any) -> list[Any]:
    params, (first, count) = equation.params, scan_counts(equation.params)

    def advance(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(params["jaxpr"], is_reached, *arrays[:first], *carry, *row)
        return results[:count], results[count:]

    start, rows = list(arrays[first : first + count]), list(arrays[first + count :])
    carry, rows = lax.scan(advance, start, rows, params["length"], params["reverse"])
    return [*carry, *rows]


def _lane_by_lane(equation: Any, is_reached: Any, *arrays: Any) -> list[Any]:
    """For any other operation that holds a loop, such as an iterative solver."""

    def skip(*_: Any) -> list[Any]:
        return [jnp.zeros(out.aval.shape, out.aval.dtype) for out in equation.outvars]

    @jax.custom_batching.sequential_vmap
    def if_reached(is_reached: jax.Array, *arrays: Any) -> list[Any]:
        return lax.cond(is_reached, functools.partial(bind, equation), skip, *arrays)

    return if_reached(jnp.asarray(is_reached), *arrays)


_RULES: dict[str, Callable[..., list[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}
