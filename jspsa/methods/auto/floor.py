"""How wide the probes must stay under noise, and how the steps shrink beneath them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa.methods import constants


class Floor(NamedTuple):
    #: The difference between a probe and the centre that is aimed at, over the noise.
    contrast: jax.Array
    #: The running share of the probes that lay above the centre.
    higher: jax.Array
    #: From 0 while the steps set the widths, to 1 while the noise does.
    noisy: jax.Array
    #: The length of the steps, over that of the probes.
    gain: jax.Array

    @classmethod
    def first(cls, zero: jax.Array) -> "Floor":
        return cls(zero + constants.CONTRAST, zero + 0.5, zero, zero + 1)

    def _shortfall(self, signal: jax.Array, noise: jax.Array) -> jax.Array:
        return self.contrast * noise / (signal + jnp.finfo(signal.dtype).tiny)

    def observe(
        self, signal: jax.Array, noise: jax.Array, higher: jax.Array, model_error: jax.Array | None
    ) -> "Floor":
        """Take in a reading, and the median error of the model's predictions if there is one."""
        higher = self.higher + constants.HIGHER_RATE * (higher - self.higher)
        nearness = jnp.minimum(2 * self._shortfall(signal, noise), 1)
        noisy = self.noisy + constants.NOISY_RATE * (nearness - self.noisy)
        contrast = self.contrast
        if model_error is not None:
            # Wider probes lower the variance, and cost no bias while a convex quadratic fits.
            fit = 1 - model_error / (constants.GOOD_FIT * noise + jnp.finfo(noise.dtype).tiny)
            fit = jnp.clip(fit, -2, jnp.where(higher > constants.CONVEX, 1, -1))
            contrast *= jnp.exp(constants.CONTRAST_RATE * fit * (nearness == 1))
            contrast = jnp.clip(contrast, constants.CONTRAST, constants.MOST_CONTRAST)
        return Floor(contrast, higher, noisy, self.gain)

    def resize(
        self, growth: jax.Array, signal: jax.Array, noise: jax.Array, size: jax.Array, crn: bool
    ) -> tuple["Floor", jax.Array]:
        """The new gain, and the factor on the widths.

        Args:
            growth: The logarithm of the factor that the steps ask for.
            size: The widths over the first ones.
        """
        fastest = constants.FASTEST_CHANGE
        wanted = self.gain * jnp.minimum(jnp.exp(growth), fastest)
        floor = self._shortfall(signal, noise) ** constants.FLOOR_RATE
        floor = jnp.clip(floor, 1 / fastest, fastest ** (1 / 3))
        # Noise that grows with the loss would drive the probes out for ever. Ranks see through it.
        is_earned = self.contrast > 1.2 * constants.CONTRAST
        enough = constants.HIGHER_CRN if crn else constants.HIGHER
        floor = jnp.where(is_earned, floor, jnp.minimum(floor, jnp.exp(enough - self.higher)))
        factor = jnp.maximum(wanted, jnp.where(signal > 0, floor, fastest**0.5))
        is_level = (self.noisy > 0.5) & ~is_earned & (self.higher < constants.CONVEX)
        is_blind = is_level | (signal <= constants.CLEAR * noise)
        widest = jnp.maximum(constants.WIDEST_BLIND / size, 0.9)
        factor = jnp.where(is_blind, jnp.minimum(factor, widest), factor)
        least = constants.LEAST_GAIN * jnp.sqrt(constants.CONTRAST / self.contrast)
        return self._replace(gain=jnp.clip(wanted / factor, least, 1)), factor
