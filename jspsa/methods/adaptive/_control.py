"""The feedback loops that set the search's gain and the width of its probes.

Sweeps alternate between an outer and an inner radius. Comparing the two shows whether wider probes
would lower the noise, and how much bias they bring. All vectors here are whitened, so that a
gradient is also a Newton step.
"""

import jax
import jax.numpy as jnp

from jspsa._structs import struct
from jspsa.methods.adaptive._metric import matmul, square

INNER_RADIUS = 0.6
FIRST_CONTRAST = 20.0
_GAIN_RATE = 1.6
_CONTRAST_RATE = 0.5
# Wider probes must lower the log variance by this much for the probes to go on widening.
_WORTH_WIDENING = 0.25
_BIAS_RATE = 0.2
# A bias counts once it stands this many standard errors clear, and is tolerated up to this
# multiple of the answer's variance, since most of it is subtracted.
_BIAS_EVIDENCE = 2.0
_BIAS_TOLERANCE = 2.0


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
        doubt = 1 + max(2 / self.gap.size, 0.02) ** 0.5 * _BIAS_EVIDENCE
        return jnp.maximum(square(self.gap) - doubt * self.variance, 0)

    def at(self, radius: jax.Array) -> jax.Array:
        """The bias of probes at ``radius``: Richardson's extrapolation, as far as it is proven."""
        share = jnp.where(self._proven() > 0, self._proven() / square(self.gap), 0)
        return share * self.gap * radius**2 / (1 - INNER_RADIUS**2)

    def excess(self, k: jax.Array) -> jax.Array:
        """The squared bias over what the variance of ``k`` sweeps' average makes tolerable."""
        sweep_variance = self.scatter / (1 + INNER_RADIUS**-2)
        return self._proven() * (k + 1) / (_BIAS_TOLERANCE * sweep_variance)


def next_gain(gain: jax.Array, agreement: jax.Array, directions: int, size: int) -> jax.Array:
    """Raise the gain while gradients agree with the path so far, and lower it when they turn.

    At the Kalman gain they are uncorrelated. Under pure noise this rule gives about 2.5 / k.
    """
    care = min(1, directions / 4) ** 0.5 * max(directions / size, 0.05) ** 0.5
    return gain * jnp.exp(jnp.clip(_GAIN_RATE * care * gain * agreement, -0.4, 0.7))


def agreement(gradient: jax.Array, path: jax.Array, power: jax.Array) -> jax.Array:
    """How far a gradient continues the path, relative to the mean square ``power`` of gradients."""
    return jnp.where(power > 0, matmul(gradient, path) / power, 0)


def contrast_change(advantage: jax.Array, bias_excess: jax.Array) -> jax.Array:
    """The change in the log of the rise, in units of the noise, at which the probes aim.

    Args:
        advantage: The log of the inner probes' mean square step over the outer probes'.
        bias_excess: See :meth:`Bias.excess`.
    """
    change = _CONTRAST_RATE * (advantage - _WORTH_WIDENING)
    allowed = -_BIAS_RATE * jnp.clip(jnp.log(bias_excess), -2, 3)
    return jnp.where(bias_excess > 0, jnp.minimum(change, allowed), change)
