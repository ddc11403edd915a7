"""The noise of a measurement, and statistics that a few wild values cannot move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import Scalar
from jspsa.methods import constants

# The median distance between two draws of a standard normal variable.
_NORMAL_DISTANCE = 0.954


def failed_value(like: jax.Array) -> float:
    """Stands for NaN and infinity: above any loss, yet safe to add and subtract."""
    return float(jnp.finfo(like.dtype).max) / 1024


def tamed(values: jax.Array) -> jax.Array:
    """Finite values, among which a failed measurement is the worst."""
    worst = failed_value(values)
    return jnp.where(jnp.abs(values) < worst, values, worst)


def rounding(value: jax.Array) -> jax.Array:
    """The error that floating point alone leaves in a measurement. It is never zero."""
    limits = jnp.finfo(value.dtype)
    return limits.eps * jnp.abs(value) + float(limits.tiny) ** 0.8


def median(values: jax.Array, mask: jax.Array | None = None) -> jax.Array:
    """The median over the last axis, of the entries where ``mask`` holds; 0 if there is none."""
    size = values.shape[-1]
    if mask is None:
        ordered = jax.lax.sort(values, is_stable=False)
        return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2
    ordered = jax.lax.sort(jnp.where(mask, values, jnp.inf), is_stable=False)
    count = mask.sum(-1, dtype=jnp.int32, keepdims=True)
    middle = (jnp.abs(2 * jnp.arange(size, dtype=jnp.int32) + 1 - count) <= 1) & (count > 0)
    return jnp.where(middle, ordered, 0).sum(-1) / (2 - count[..., 0] % 2).astype(values.dtype)


def failed_share(values: jax.Array) -> jax.Array:
    """How far to back away: leaving the loss's domain fails most values, and a crash only one."""
    return jnp.mean(~jnp.isfinite(values), dtype=values.dtype)


def odd_and_even(values: jax.Array, center: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What slope and curvature add at pairs of probes ``x + d`` (first half) and ``x - d``."""
    plus, minus = values.reshape(2, -1)
    return (plus - minus) / 2, (plus + minus) / 2 - center


class Noise(NamedTuple):
    """The latest distances between two measurements of one point; negative where unknown."""

    distances: jax.Array

    @classmethod
    def of(cls, deviation: jax.Array, weight: int) -> "Noise":
        """An earlier estimate, counted as ``weight`` distances."""
        known = jnp.arange(constants.NOISE_MEMORY) < weight
        return cls(jnp.where(known, deviation * _NORMAL_DISTANCE, -1))

    def add(self, first: jax.Array, second: jax.Array, use: Scalar | bool = True) -> "Noise":
        use = use & (jnp.maximum(first, second) < failed_value(first))
        newer = jnp.concatenate([jnp.abs(first - second)[None], self.distances[:-1]])
        return Noise(jnp.where(use, newer, self.distances))

    @property
    def deviation(self) -> jax.Array:
        """The standard deviation, were the noise normal."""
        return median(self.distances, self.distances >= 0) / _NORMAL_DISTANCE
