"""Help for constraints that are a yes or a no, such as a stock-out, whose values are full of ties.

Between tied points the loss alone would decide. A method that ranks or cuts its values would then
follow the loss across the constraint, however large the multiplier, and on to where every point
fails and nothing shows the way back. So ties are broken at random, and once such a constraint is
clearly worse than it has been, points further from where it was best count as worse still.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa.constraints.lagrangian import follow
from jspsa.estimators.hessian import product

# The weight of an iteration in the running means.
_TIE_RATE = 0.2
# In deviations of a constraint: the most dither, the pull homewards, and the rise that starts it.
_DITHER, _PULL_HOME, _RISE = 1.5, 3.0, 0.4


class Ties(NamedTuple):
    """For each constraint: the running share of ties, and its deviation where it does vary."""

    shares: jax.Array
    deviations: jax.Array
    #: The last iteration's points and values.
    points: jax.Array
    excesses: jax.Array
    #: The running means of the points and of their values.
    center: jax.Array
    levels: jax.Array
    #: For each constraint, the centre at which its level last held, or else was lowest.
    homes: jax.Array
    home_levels: jax.Array

    @classmethod
    def first(cls, x: jax.Array, num_points: int, count: int) -> "Ties":
        zeros, unknown = jnp.zeros(count, x.dtype), jnp.full((num_points, count), jnp.nan, x.dtype)
        points, homes = jnp.tile(x, (num_points, 1)), jnp.tile(x, (count, 1))
        return cls(zeros, zeros, points, unknown, x, zeros, homes, zeros + jnp.inf)

    @property
    def lost(self) -> jax.Array:
        """From 0 to 1: how clearly each constraint has ties, and is worse than at home."""
        rises = (self.levels - jnp.maximum(self.home_levels, 0)) / self.deviations
        return jnp.where(self.deviations > 0, jnp.clip(rises / _RISE - 1, 0, 1), 0) * self.shares

    def after(self, points: jax.Array, excesses: jax.Array, k: jax.Array) -> "Ties":
        is_other = (points != self.points).any(axis=1, keepdims=True)
        ties = (is_other & (excesses == self.excesses)).sum(axis=0, dtype=points.dtype)
        shares = ties / jnp.maximum(is_other.sum(dtype=points.dtype), 1)
        deviations = jnp.nanstd(excesses - jnp.nanmax(excesses, axis=0), axis=0)
        rate = jnp.maximum(1 / (k + 1).astype(points.dtype), _TIE_RATE)
        center = self.center + rate * (points.mean(axis=0) - self.center)
        levels = self.levels + rate * jnp.nan_to_num(jnp.nanmean(excesses, axis=0) - self.levels)
        is_best = levels <= jnp.maximum(self.home_levels, 0)
        return Ties(
            shares=self.shares + _TIE_RATE * (shares - self.shares),
            deviations=follow(self.deviations, deviations),
            points=points,
            excesses=excesses,
            center=center,
            levels=levels,
            homes=jnp.where(is_best[:, None], center, self.homes),
            home_levels=jnp.where(is_best, levels, self.home_levels),
        )

    def broken(self, key: jax.Array) -> jax.Array:
        """The last iteration's values, with their ties broken."""
        center, widths = self.points.mean(axis=0), self.points.std(axis=0)
        widths = jnp.where(widths > 0, widths, jnp.inf)
        heights = product((self.points - center) / widths, ((center - self.homes) / widths).T)
        heights /= jnp.where(heights.std(axis=0) > 0, heights.std(axis=0), 1)
        dither = jax.random.uniform(key, heights.shape, jnp.float32, -1, 1).astype(heights.dtype)
        changes = _DITHER * self.shares * dither + _PULL_HOME * self.lost * heights
        return self.excesses + self.deviations * changes
