"""Keeps the steps that would round to nothing when added to half-precision parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core.notices import notify
from jspsa._core.structs import PyTree
from jspsa._tracing.primitives import is_half
from jspsa.estimators.probed import is_inexact, trained_leaves
from jspsa.transforms.state import is_placeholder


class RoundingState(NamedTuple):
    #: What each trained half-precision leaf has not yet taken; ``None`` for the other leaves.
    remainder: PyTree


def compensate_rounding(mask: PyTree = None) -> optax.GradientTransformation:
    """The last link of a chain: saves up each step until it is large enough to be represented.

    This is Kahan's summation. Its state is one more copy of the half-precision leaves that
    ``mask`` does not freeze.

    >>> tx, x = compensate_rounding(), jnp.bfloat16(256)
    >>> state = tx.init(x)
    >>> for _ in range(8):
    ...     update, state = tx.update(jnp.bfloat16(0.25), state, x)
    ...     x = optax.apply_updates(x, update)
    >>> float(x)
    258.0
    """

    def blank(leaf: Any, is_kept: bool) -> jax.Array | None:
        # In bfloat16 for a float16 leaf too, in which a small remainder would underflow.
        return jnp.zeros_like(leaf, jnp.bfloat16) if is_kept else None

    def init(params: PyTree) -> RoundingState:
        if is_placeholder(params):
            return RoundingState(params)
        return RoundingState(jax.tree.map(blank, params, _rounded_leaves(params, mask)))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, RoundingState]:
        if params is None:
            raise ValueError("Rounding depends on the parameters, so pass them to `update`.")
        structure: Any
        leaves, structure = jax.tree.flatten(params)
        given = (structure.flatten_up_to(tree) for tree in (updates, state.remainder))
        steps, remainders = zip(*map(_taken, leaves, *given), strict=True)
        return structure.unflatten(steps), RoundingState(structure.unflatten(remainders))

    return optax.GradientTransformation(init, update)


def _taken(x: Any, step: Any, remainder: Any) -> tuple[Any, Any]:
    """The step that ``x`` can take, and what is left over."""
    if remainder is None:
        return step, None
    bits, start = jnp.finfo(x.dtype), x.astype(jnp.float32)

    def rounded(value: jax.Array) -> jax.Array:  # XLA may skip a mere cast there and back.
        return jax.lax.reduce_precision(value, bits.nexp, bits.nmant)

    wanted = step.astype(jnp.float32) + remainder.astype(jnp.float32)
    step = rounded(rounded(start + wanted) - start)
    return step.astype(x.dtype), (wanted - (rounded(start + step) - start)).astype(remainder.dtype)


def _rounded_leaves(params: PyTree, mask: PyTree) -> PyTree:
    def is_rounded(leaf: Any, is_trained: bool) -> bool:
        return is_trained and is_inexact(leaf) and is_half(jnp.result_type(leaf))

    return jax.tree.map(is_rounded, params, trained_leaves(params, mask))


def with_rounding_handled(
    tx: optax.GradientTransformationExtraArgs, compensate: bool | None, mask: PyTree
) -> optax.GradientTransformationExtraArgs:
    """``tx`` as the option ``compensate`` asks."""
    if compensate not in (True, False, None):
        raise TypeError(f"`compensate` must be True, False or None, but got {compensate!r}.")
    if compensate is not None:
        return optax.chain(tx, compensate_rounding(mask)) if compensate else tx

    def init(params: PyTree) -> PyTree:
        if not is_placeholder(params) and any(jax.tree.leaves(_rounded_leaves(params, mask))):
            notify(
                "Some parameters are in bfloat16 or float16, where a small step rounds to nothing. "
                "Pass `compensate=True` to keep such steps, at the memory of one more copy of "
                "those parameters; or `compensate=False` to silence this."
            )
        return tx.init(params)

    return optax.GradientTransformationExtraArgs(init, tx.update)
