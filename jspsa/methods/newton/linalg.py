"""The linear algebra of the Newton methods, in a form that is safe to map on a CPU."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jspsa._tracing.lapack import one_at_a_time
from jspsa.estimators.hessian import product


def _invert(upper: jax.Array) -> jax.Array:
    return solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))


@one_at_a_time
def eigh(symmetric: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues, and the eigenvectors in columns."""
    vectors, values = jax.lax.linalg.eigh(symmetric, symmetrize_input=False)
    return values, vectors


@one_at_a_time
def triangular_inverse(upper: jax.Array) -> jax.Array:
    return _invert(upper)


@one_at_a_time
def inverse_root(definite: jax.Array) -> jax.Array:
    """The upper triangular ``R`` for which ``R @ R.T`` is the inverse."""
    return _invert(jax.lax.linalg.cholesky(definite, symmetrize_input=False).T)


def definite_inverse(definite: jax.Array) -> jax.Array:
    # The margin keeps the matrix definite through rounding.
    margin = 4 * jnp.finfo(definite.dtype).eps * jnp.eye(len(definite), dtype=definite.dtype)
    root = inverse_root(definite * (1 + margin))
    return product(root, root.T)


def congruent(matrix: jax.Array, basis: jax.Array) -> jax.Array:
    """``basis' matrix basis``, exactly symmetric."""
    changed = product(basis.T, product(matrix, basis))
    return (changed + changed.T) / 2


def lengths(rows: jax.Array) -> jax.Array:
    """The Euclidean length of each row, safe from overflow."""
    unit = jnp.abs(rows).max(axis=-1, keepdims=True) + jnp.finfo(rows.dtype).tiny
    return unit[..., 0] * jnp.linalg.norm(rows / unit, axis=-1)
