"""What calibration and the default method share: first guesses, noise, and reading a probe pair."""

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._structs import Scalar, struct
from jspsa.constraints import Space


def masked_mean(values: jax.Array, mask: jax.Array, default: Scalar) -> jax.Array:
    """The mean over the last axis where ``mask`` holds, or ``default`` if it holds nowhere."""
    count = mask.sum(dtype=values.dtype)
    total = jnp.where(mask, values, 0).sum(-1)
    return jnp.where(count > 0, total / jnp.maximum(count, 1), default)


def response(odd: jax.Array, even: jax.Array, noise: jax.Array) -> jax.Array:
    """How far a probe pair rose: its even part, or a bound where slope or noise may hide that."""
    return jnp.maximum(jnp.maximum(jnp.abs(even), 0.1 * jnp.abs(odd)), 2 * noise)


def stride(slope: jax.Array) -> jax.Array:
    """The factor that takes a reach towards the minimum's distance, given odd part over even."""
    return jnp.clip(1, jnp.minimum(slope / 3, 3), jnp.maximum(4 * slope, 0.5))


def first_guess(
    x: jax.Array, space: Space, *, pooled: bool, doubted: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Each parameter's unit, judged from its start alone, and the largest its bounds allow.

    With ``pooled``, starts that look like draws from one distribution get one unit, since a
    value near zero is then chance. With ``doubted``, so is a value far too small for that.
    """
    known = jnp.abs(x) > 1e-30
    size = jnp.log(jnp.where(known, jnp.abs(x), 1))
    if pooled:
        half = jnp.maximum(known.sum() - 1, 0) / 2
        middles = jnp.stack([jnp.floor(half), jnp.ceil(half)]).astype(jnp.int32)
        middle = jnp.sort(jnp.where(known, size, 1e3))[middles].mean()
        spread = jnp.sort(jnp.where(known, jnp.abs(size - middle), 1e3))[middles].mean()
        common = middle + 0.7 * spread
        alike = (size - common < 1.5) & ((common - size < 14 * spread) | doubted) | ~known
        size = jnp.where(alike & (spread < 1 + 3 / x.size**0.5), common, size)
    guess = jnp.exp(size) / 2
    widest = 1e9 * guess
    if space.lower is not None and space.upper is not None:
        width = space.upper - space.lower
        guess = jnp.where(known | jnp.isinf(width), guess, width / 10)
        widest = jnp.minimum(1e9 * guess, width / 3)
        guess = jnp.where(width > 0, jnp.minimum(guess, widest), 1)
    if space.integer is not None:
        guess = jnp.where(space.integer, jnp.maximum(guess, 1), guess)
        widest = jnp.where(space.integer & (widest > 0), jnp.maximum(widest, 1), widest)
    return guess, widest


def rounding(value: jax.Array) -> jax.Array:
    """The error that floating point alone leaves in a measurement. It is never zero."""
    limits = jnp.finfo(value.dtype)
    return limits.eps * jnp.abs(value) + float(limits.tiny) ** 0.8


@struct
class Baseline:
    """The running mean and standard deviation of repeated measurements of one point."""

    value: jax.Array
    count: jax.Array
    deviation: jax.Array
    freedom: jax.Array

    @classmethod
    def empty(cls, dtype: np.dtype, noise: jax.Array | None = None) -> "Baseline":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, zero) if noise is None else cls(zero, zero, noise, zero + 8)

    def add(self, values: jax.Array, repeats: jax.Array, *, crn: bool) -> "Baseline":
        """Take in the finite ``values[repeats]``. With ``crn`` the mean starts afresh."""
        repeats &= jnp.isfinite(values)
        new = repeats.sum(dtype=values.dtype)
        old = jnp.where(crn & (new > 0), 0, self.count)
        # Working from a measured value keeps identical measurements exactly identical.
        origin = jnp.where((old > 0) | (new == 0), self.value, values[jnp.argmax(repeats)])
        offsets = jnp.where(repeats, values - origin, 0)
        # Squares are taken in this unit, so that they neither overflow nor vanish.
        unit = jnp.abs(offsets).max() + self.deviation + jnp.finfo(values.dtype).tiny
        offsets /= unit
        shift = offsets.sum() / jnp.maximum(old + new, 1)
        squares = self.freedom * (self.deviation / unit) ** 2
        squares += jnp.maximum(jnp.sum(offsets**2) - shift * offsets.sum(), 0)
        freedom = self.freedom + new - ((old == 0) & (new > 0))
        deviation = unit * jnp.sqrt(squares / jnp.maximum(freedom, 1))
        return Baseline(origin + unit * shift, old + new, deviation, freedom)

    @property
    def noise(self) -> jax.Array:
        return jnp.maximum(self.deviation, rounding(self.value))
