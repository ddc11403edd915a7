"""Keeps matrix factorizations from deadlocking when they are mapped on a CPU.

jaxlib hands a batch of matrices to the thread pool that the call itself runs on, and waits. As many
such calls at once as there are cores, as chunks of replications make, wait for each other for ever.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jspsa._tracing.jaxprs import bind, inner_jaxprs, or_else

_FACTORIZATIONS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve
    tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, which under ``vmap`` on a CPU loops over the batch."""
    looped = jax.custom_batching.sequential_vmap(function)
    return functools.partial(jax.lax.platform_dependent, cpu=looped, default=function)


def _evaluate(closed_jaxpr: Any, *arguments: Any) -> list[Any]:
    return core.jaxpr_as_fun(closed_jaxpr)(*arguments)


@or_else(_evaluate)
def evaluate_safely(closed_jaxpr: Any, *arguments: Any) -> list[Any]:
    """Evaluate a user's jaxpr, with its factorizations made one at a time."""
    jaxpr = closed_jaxpr.jaxpr
    if not any(map(_factorizes, jaxpr.eqns)):
        return _evaluate(closed_jaxpr, *arguments)
    values = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), (*closed_jaxpr.consts, *arguments), strict=True)
    )

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        apply: Callable[..., Any] = functools.partial(bind, equation)
        if equation.primitive.name == "jit":
            apply = functools.partial(evaluate_safely, equation.params["jaxpr"])
        elif _factorizes(equation):
            apply = one_at_a_time(apply)
        values.update(zip(equation.outvars, apply(*map(read, equation.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def _factorizes(equation: Any) -> bool:
    inner = (e for jaxpr in inner_jaxprs(equation) for e in getattr(jaxpr, "jaxpr", jaxpr).eqns)
    return equation.primitive.name in _FACTORIZATIONS or any(map(_factorizes, inner))
