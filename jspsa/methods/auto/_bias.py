"""The bias of wide probes, estimated from sweeps that alternate between two radii."""

import jax
import jax.numpy as jnp

from jspsa._structs import struct
from jspsa.methods.auto._metric import square

INNER_RADIUS = 0.6
# A bias counts once it stands about this many standard errors clear, and is tolerated up to this
# multiple of the answer's variance, since most of it is subtracted.
_BIAS_EVIDENCE = 1.5
_BIAS_TOLERANCE = 25.0


@struct
class Bias:
    """A Kalman filter for the outer probes' gradient less the inner probes'."""

    gap: jax.Array
    variance: jax.Array
    scatter: jax.Array

    def update(
        self, k: jax.Array, sample: jax.Array, least: jax.Array, moved: jax.Array, rate: jax.Array
    ) -> "Bias":
        """Take in a sample with variance at least ``least``, after a squared step ``moved``."""
        residual = sample - self.gap
        scatter = self.scatter + rate * (square(residual) - self.scatter)
        # Neighbouring samples share a sweep, which doubles the variance of their mean.
        error = 2 * jnp.maximum(jnp.maximum(scatter, square(residual) / 2), least)
        variance = self.variance * (1 + 1 / (k + 1))
        variance += jnp.minimum(moved, 1) * (square(self.gap) + variance)
        weight = variance / (variance + error)
        return Bias(self.gap + weight * residual, weight * error, jnp.maximum(scatter, least))

    def _proven(self) -> jax.Array:
        doubt = 1 + min(max((2 / self.gap.size) ** 0.5, 0.15), 0.5) * _BIAS_EVIDENCE
        return jnp.maximum(square(self.gap) - doubt * self.variance, 0)

    def at(self, radius: jax.Array) -> jax.Array:
        """The bias of probes at ``radius``: Richardson's extrapolation, as far as it is proven."""
        share = jnp.where(self._proven() > 0, self._proven() / square(self.gap), 0)
        return share * self.gap * radius**2 / (1 - INNER_RADIUS**2)

    def excess(self, k: jax.Array) -> jax.Array:
        """The squared bias over what the variance of ``k`` sweeps' average makes tolerable."""
        sweep_variance = self.scatter / (1 + INNER_RADIUS**-2)
        return self._proven() * (k + 1) / (_BIAS_TOLERANCE * sweep_variance)
