"""Threefry-2x32 with its 20 rounds written out, so that XLA fuses them into one vector kernel.

From Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3". The output is
JAX's own, bit for bit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_INJECTIONS = 5

#: Roughly the instructions of one hash.
COST = 120


class Words(NamedTuple):
    """Keys as two arrays. JAX interleaves the two words, which defeats vector loads."""

    high: Any
    low: Any


def encrypt(key: Words, counter: Any) -> Words:
    """Encrypt the 64-bit block ``(0, counter)``. The arrays may be NumPy's."""
    schedule = (key.high, key.low, key.high ^ key.low ^ _PARITY)
    left, right = key.high, counter + key.low
    for injection in range(1, _INJECTIONS + 1):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            left = left + right
            right = (right << np.uint32(bits) | right >> np.uint32(32 - bits)) ^ left
        left = left + schedule[injection % 3]
        right = right + schedule[(injection + 1) % 3] + np.uint32(injection)
    return Words(left, right)


@jax.jit
def hash_counter(key: Words, counter: jax.Array) -> Words:
    high, low, counter = jnp.broadcast_arrays(*key, counter)
    return encrypt(Words(high, low), counter)


def to_bits(hashed: Words, width: int) -> jax.Array:
    if width == 64:
        return (hashed.high.astype(jnp.uint64) << 32) | hashed.low.astype(jnp.uint64)
    return (hashed.high ^ hashed.low).astype(f"uint{width}")
