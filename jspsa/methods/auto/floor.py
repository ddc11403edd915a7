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

    def update(
        self,
        growth: jax.Array,
        signal: jax.Array,
        noise: jax.Array,
        enough: float,
        higher: jax.Array,
        model_error: jax.Array | None,
        size: jax.Array,
    ) -> tuple["Floor", jax.Array]:
        """The new floor and the factor on the widths, given the factor ``growth`` on the steps.

        Args:
            signal: The median distance of the probes' values from the centre's.
            higher: The share of the probes above the centre.
            model_error: The median error of the model's predictions, if there is a model.
            size: The widths over the first ones.
        """
        higher = self.higher + constants.HIGHER_RATE * (higher - self.higher)
        tiny = jnp.finfo(signal.dtype).tiny
        shortfall = self.contrast * noise / (signal + tiny)
        contrast = self.contrast
        if model_error is not None:
            # Wider probes lower the variance, and cost no bias while a quadratic still fits.
            fit = jnp.maximum(1 - model_error / (constants.GOOD_FIT * noise + tiny), -2)
            fit = jnp.where(
                higher > constants.HIGHER_EARN, fit, jnp.minimum(fit, constants.EARN_LOW)
            )
            contrast *= jnp.exp(constants.CONTRAST_RATE * fit * (2 * shortfall > 1))
            contrast = jnp.clip(contrast, constants.CONTRAST, constants.MOST_CONTRAST)
        fastest = constants.FASTEST_CHANGE
        floor = jnp.clip(shortfall**constants.FLOOR_RATE, 1 / fastest, fastest ** (1 / 3))
        # Noise that grows with the loss would drive the probes out for ever. Ranks see through it.
        is_earned = contrast > 1.2 * constants.CONTRAST
        floor = jnp.where(is_earned, floor, jnp.minimum(floor, jnp.exp(enough - higher)))
        floor = jnp.where(signal > 0, floor, fastest**0.5)
        blind = jnp.maximum(constants.WIDEST_BLIND / size, 0.9)
        factor = jnp.maximum(self.gain * growth, floor)
        is_blind = (signal <= 2 * noise) | ((self.noisy > 0.5) & ~is_earned & (higher < 0.75))
        factor = jnp.where(is_blind, jnp.minimum(factor, blind), factor)
        least = constants.LEAST_GAIN * jnp.sqrt(constants.CONTRAST / contrast)
        noisy = self.noisy + constants.NOISY_RATE * (jnp.minimum(2 * shortfall, 1) - self.noisy)
        return Floor(
            contrast, higher, noisy, jnp.clip(self.gain * growth / factor, least, 1)
        ), factor
