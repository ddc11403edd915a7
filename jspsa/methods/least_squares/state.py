"""What a fit carries from one iteration to the next.

Lengths are in the parameters' units, and the size of some residuals is their sum of squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

#: A difference of this many times the noise is taken to be real.
CLEAR = 3.0
# Narrower probes, as a root mean square, each take a direction of their own.
_WIDEST_UNMIRRORED = 0.06


class Base(NamedTuple):
    """The last point that held, and its residuals as the mean of so many iterations' readings."""

    x: jax.Array
    residuals: jax.Array
    count: jax.Array  # type: ignore[assignment]


class FitState(NamedTuple):
    #: The proposed point, and whether the last one did as well as predicted.
    x: jax.Array
    is_trusted: jax.Array
    base: Base
    start: jax.Array
    scales: jax.Array
    #: Over ``x / scales``.
    jacobian: jax.Array
    width: jax.Array
    radius: jax.Array
    #: The variance of a measurement, summed over the residuals.
    noise: jax.Array
    #: Whether the residuals repeat exactly, but are not smooth.
    is_rough: jax.Array
    #: For each residual, the running variance that the pairs' means show: noise, and curvature.
    scatter: jax.Array
    #: The pairs that the Jacobian has learned from.
    pairs: jax.Array

    @property
    def error(self) -> jax.Array:
        """The noise; or what acts as noise on a rough loss."""
        return jnp.where(self.is_rough, self.scatter.sum(), self.noise)

    @property
    def mirrors(self) -> jax.Array:
        """Whether the probes are wide enough for curvature to matter, which pairs cancel."""
        return self.width > _WIDEST_UNMIRRORED
