"""Corrects a Jacobian by the changes that some moves caused, and says what it determines."""

import jax
import jax.numpy as jnp

from jspsa._tracing.lapack import one_at_a_time
from jspsa.estimators.hessian import product

#: Standard errors take a singular value decomposition, so they are given up to this size.
MOST_WITH_ERRORS = 1000


def corrected(
    jacobian: jax.Array,
    pattern: jax.Array | None,
    moves: jax.Array,
    errors: jax.Array,
    gains: jax.Array,
) -> jax.Array:
    """The least change to each row, within its pattern, that removes a share of its errors.

    Args:
        moves: One a row.
        errors: For each move, each residual's change less the predicted one; NaN if unknown.
        gains: Each residual's share.
    """
    count = len(moves)
    if pattern is None:
        grams = product(moves, moves.T)[:, :, None]
    else:
        squares = (moves[:, None] * moves[None]).reshape(count**2, -1)
        grams = product(pattern.astype(moves.dtype), squares.T).T.reshape(count, count, -1)
    is_known = jnp.isfinite(errors)
    grams = jnp.where(is_known[:, None] & is_known[None], grams, 0)
    diagonals = jnp.diagonal(grams).T
    # Moves can be alike within a row's pattern, so even exact errors get a small ridge.
    ridges = diagonals * (1 / gains[None] - 1 + jnp.finfo(moves.dtype).eps ** 0.5) + (
        diagonals == 0
    )
    grams += jnp.eye(count, dtype=moves.dtype)[:, :, None] * ridges[:, None]
    change = product(_solved(grams, jnp.where(is_known, errors, 0)).T, moves)
    return jacobian + (change if pattern is None else jnp.where(pattern, change, 0))


def _solved(matrices: jax.Array, sides: jax.Array) -> jax.Array:
    """Gauss and Jordan's method, for the many small definite systems along the last axis."""

    def eliminate(place: jax.Array, table: jax.Array) -> jax.Array:
        pivot = table[place] / table[place, place][None]
        is_pivot = (jnp.arange(len(table)) == place)[:, None, None]
        return jnp.where(is_pivot, pivot[None], table - table[:, place, None] * pivot[None])

    table = jnp.concatenate([matrices, sides[:, None]], axis=1)
    return jax.lax.fori_loop(0, len(table), eliminate, table)[:, -1]


def standard_errors(jacobian: jax.Array, residuals: jax.Array) -> jax.Array:
    """The usual ones, for independent residuals of equal variance. NaN where undetermined."""
    size, is_known = jacobian.shape[1], jnp.isfinite(residuals)
    if size > MOST_WITH_ERRORS or len(jacobian) <= size // 2:
        return jnp.full(size, jnp.nan, jacobian.dtype)
    jacobian = jnp.where(is_known[:, None], jacobian, 0)
    _, values, vectors = one_at_a_time(lambda j: jnp.linalg.svd(j, full_matrices=False))(jacobian)
    # A direction that moves the residuals this little is lost in the errors of the Jacobian.
    is_fixed = values > jnp.finfo(values.dtype).eps ** 0.4 * values[0]
    freedom = (is_known.sum() - is_fixed.sum()).astype(values.dtype)
    variance = jnp.nansum(residuals**2) / jnp.where(freedom > 0, freedom, jnp.nan)
    weights = jnp.where(is_fixed, 1 / values**2, 0)
    is_determined = product(is_fixed.astype(values.dtype), vectors**2) > 0.999
    return jnp.where(is_determined, jnp.sqrt(variance * product(weights, vectors**2)), jnp.nan)
