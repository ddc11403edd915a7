"""Keeps matrix factorizations from deadlocking when they are mapped on a CPU.

jaxlib hands a batch of matrices to the thread pool that the call itself runs on, and waits. As many
such calls at once as there are cores, as chunks of replications make, wait for each other for ever.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jspsa._tracing.jaxprs import all_equations, bind, inner_jaxprs, or_else, replay

_FACTORIZATIONS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve
    tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, which under ``vmap`` on a CPU loops over the batch."""
    looped = jax.custom_batching.sequential_vmap(function)
    return functools.partial(jax.lax.platform_dependent, cpu=looped, default=function)


def where_due(function: Callable[..., Any], is_due: jax.Array, *args: Any) -> Any:
    """``function(*args)``, whose result may be anything in a lane where it is not due.

    A CPU goes through the lanes one at a time, and passes over those. Other devices work on all
    together, and would have to wait for the host to pass over any.
    """

    @jax.custom_batching.sequential_vmap
    def if_due(is_due: jax.Array, *args: Any) -> Any:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))
        return jax.lax.cond(is_due, lambda: function(*args), lambda: blank)

    return jax.lax.platform_dependent(is_due, *args, cpu=if_due, default=lambda _, *a: function(*a))


def _evaluate(closed_jaxpr: Any, *arguments: Any) -> list[Any]:
    return core.jaxpr_as_fun(closed_jaxpr)(*arguments)


@or_else(_evaluate)
def evaluate_safely(closed_jaxpr: Any, *arguments: Any) -> list[Any]:
    """Evaluate a user's jaxpr, with its factorizations made one at a time."""
    if not factorizes(closed_jaxpr):
        return _evaluate(closed_jaxpr, *arguments)

    def apply(equation: Any, *arrays: Any) -> list[Any]:
        name = equation.primitive.name
        if name == "jit":
            return evaluate_safely(equation.params["jaxpr"], *arrays)
        if name in _FACTORIZATIONS or any(map(factorizes, inner_jaxprs(equation))):
            return one_at_a_time(functools.partial(bind, equation))(*arrays)
        return bind(equation, *arrays)

    return replay(closed_jaxpr, arguments, apply)


def factorizes(jaxpr: Any) -> bool:
    return any(equation.primitive.name in _FACTORIZATIONS for equation in all_equations(jaxpr))
