"""Levenberg and Marquardt's step within a radius."""

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._tracing.lapack import one_at_a_time
from jspsa.estimators.hessian import product

# Beyond the first number of parameters, the step lies in a Krylov space of the second dimension.
_MOST_DIRECT, _KRYLOV = 64, 16
# The dampings that are tried, in units of the gradient over the radius. The last always fits.
_DAMPINGS = np.r_[0, np.geomspace(1e-12, 1, 97)]


def damped_step(
    jacobian: jax.Array,
    residuals: jax.Array,
    is_free: jax.Array,
    radius: jax.Array,
    least_damping: jax.Array,
) -> jax.Array:
    """The step of the free parameters."""
    if is_free.size <= _MOST_DIRECT:
        basis, images = jnp.diag(is_free.astype(jacobian.dtype)), jacobian * is_free[None]
    else:
        basis, images = _krylov(jacobian, residuals, is_free)
    left, values, right = one_at_a_time(lambda a: jnp.linalg.svd(a, full_matrices=False))(images)
    slopes, limits = values * product(residuals, left), jnp.finfo(values.dtype)
    floor = least_damping + (100 * limits.eps * values[0]) ** 2 + limits.tiny
    dampings = floor + jnp.linalg.norm(slopes) / radius * _DAMPINGS.astype(values.dtype)
    steps = -slopes[None] / (values[None] ** 2 + dampings[:, None])
    fits = jnp.linalg.norm(steps, axis=1) <= 1.001 * radius
    return product(product(steps[jnp.argmax(fits)], right), basis)


def _krylov(
    jacobian: jax.Array, residuals: jax.Array, is_free: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Orthonormal rows that span the first steps of conjugate gradients, and their images."""

    def extend(loop: tuple[jax.Array, jax.Array], place: jax.Array) -> tuple[tuple, jax.Array]:
        basis, image = loop
        first = row = is_free * product(image, jacobian)
        for _ in range(2):  # Once more, for what rounding has left.
            row -= product(product(basis, row), basis)
        length = jnp.linalg.norm(row)
        is_new = length > 100 * jnp.finfo(row.dtype).eps * jnp.linalg.norm(first)
        row = jnp.where(is_new, row / length, 0)
        image = product(jacobian, row)
        return (basis.at[place].set(row), image), image

    blank = jnp.zeros((_KRYLOV, is_free.size), jacobian.dtype)
    (basis, _), images = jax.lax.scan(extend, (blank, residuals), jnp.arange(_KRYLOV))
    return basis, images.T
