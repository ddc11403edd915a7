"""How wide the probes must stay under noise, and how the steps shrink beneath them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa.methods import constants


class Floor(NamedTuple):
    #: The running share of the probes that lay above the centre.
    higher: jax.Array
    #: From 0 while the steps set the widths, to 1 while the noise does.
    noisy: jax.Array
    #: The length of the steps, over that of the probes.
    gain: jax.Array

    @classmethod
    def first(cls, zero: jax.Array) -> "Floor":
        return cls(zero + 0.5, zero, zero + 1)

    def observe(self, signal: jax.Array, noise: jax.Array, higher: jax.Array) -> "Floor":
        nearness = jnp.minimum(2 * self._shortfall(signal, noise), 1)
        return self._replace(
            higher=self.higher + constants.RATE * (higher - self.higher),
            noisy=self.noisy + constants.RATE * (nearness - self.noisy),
        )

    def resize(
        self,
        growth: jax.Array,
        signal: jax.Array,
        noise: jax.Array,
        size: jax.Array,
        pairs: int,
        crn: bool,
    ) -> tuple["Floor", jax.Array]:
        """The new gain, and the factor on the widths.

        Args:
            growth: The logarithm of the factor that the steps ask for.
            size: The widths over the first ones.
        """
        fastest = constants.FASTEST_CHANGE
        wanted = self.gain * jnp.exp(growth)
        floor = self._shortfall(signal, noise) ** constants.FLOOR_RATE
        floor = jnp.clip(floor, 1 / fastest, fastest ** (1 / 3))
        # Noise that grows with the loss would drive the probes out for ever. Ranks see through it.
        enough = constants.HIGHER_CRN if crn else constants.HIGHER
        floor = jnp.minimum(floor, jnp.exp(enough - self.higher))
        factor = jnp.maximum(wanted, jnp.where(signal > 0, floor, fastest**0.5))
        is_level = (self.noisy > 0.5) & (self.higher < constants.CONVEX)
        is_blind = is_level | (signal <= constants.CLEAR * noise)
        widest = jnp.maximum(constants.WIDEST_BLIND / size, 0.9)
        factor = jnp.where(is_blind, jnp.minimum(factor, widest), factor)
        gain = jnp.clip(wanted / factor, constants.LEAST_GAIN * math.sqrt(pairs), 1)
        return self._replace(gain=gain), factor

    def _shortfall(self, signal: jax.Array, noise: jax.Array) -> jax.Array:
        return constants.CLEAR * noise / (signal + jnp.finfo(signal.dtype).tiny)
