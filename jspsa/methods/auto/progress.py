"""Steps grow only while the loss falls, and early on they shrink only inside a bowl.

The path of the steps cannot tell either. It is long on a level ray, such as that of a policy whose
weights all grow together, and short by chance where the probes see only noise or ruggedness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa.methods import constants
from jspsa.methods.auto.floor import Floor


class Progress(NamedTuple):
    #: The median value of the last probes.
    level: jax.Array
    #: The running mean of its fall in an iteration, in signals. On a straight slope it exceeds 1.
    fall: jax.Array

    @classmethod
    def first(cls, zero: jax.Array) -> "Progress":
        return cls(zero + jnp.inf, zero + 1)

    def observe(self, level: jax.Array, signal: jax.Array) -> "Progress":
        fall = jnp.clip((self.level - level) / (signal + jnp.finfo(signal.dtype).tiny), -2, 2)
        return Progress(level, self.fall + constants.RATE * (fall - self.fall))

    def earned(self, growth: jax.Array, floor: Floor, elapsed: jax.Array) -> jax.Array:
        """What stands of ``growth``, the logarithm of the factor that the steps ask for."""
        most = constants.EARNED_GROWTH * jnp.maximum(self.fall, 0)
        least = constants.EARNED_SHRINKAGE * jnp.minimum(constants.CONVEX_SHARE - floor.higher, 0)
        return jnp.clip(growth, jnp.where(elapsed < constants.PATIENT_SHARE, least, -jnp.inf), most)
