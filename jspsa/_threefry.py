"""Threefry-2x32 with its 20 rounds written out, so that XLA fuses them into one vector kernel.

From Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3". The output is
JAX's own, bit for bit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_INJECTIONS = 5

#: Roughly the instructions of one hash.
COST = 120


class Words(NamedTuple):
    """Keys as two arrays. JAX interleaves the two words, which defeats vector loads."""

    high: jax.Array
    low: jax.Array


@jax.jit
def hash_counter(key: Words, counter: jax.Array) -> Words:
    """Encrypt the 64-bit block ``(0, counter)``."""
    high, low, counter = jnp.broadcast_arrays(*key, counter)
    schedule = (high, low, high ^ low ^ _PARITY)
    left, right = high, counter + low
    for injection in range(1, _INJECTIONS + 1):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            left = lax.add(left, right)
            rotated = lax.bitwise_or(
                lax.shift_left(right, np.uint32(bits)),
                lax.shift_right_logical(right, np.uint32(32 - bits)),
            )
            right = lax.bitwise_xor(rotated, left)
        left = left + schedule[injection % 3]
        right = right + schedule[(injection + 1) % 3] + np.uint32(injection)
    return Words(left, right)


def to_bits(hashed: Words, width: int) -> jax.Array:
    if width == 64:
        return (hashed.high.astype(jnp.uint64) << 32) | hashed.low.astype(jnp.uint64)
    return (hashed.high ^ hashed.low).astype(f"uint{width}")
