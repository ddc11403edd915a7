"""The rule for the automatic rate and probe width. It sees only a few numbers from each step.

For a direction ``d`` of unit variance, ``y(x + c d) + y(x - c d) - 2 y(x)`` has the mean
``c^2 tr H``, and steps along such directions are stable at rates up to the order of ``1 / tr H``.
Lengths here are shares of a leaf's first size.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import choose

#: The rate, as a share of ``1 / tr H``. Averaging directions raises it, up to the second number.
_SHARE, _LARGEST_SHARE = 0.3, 1.2
#: Beyond so many directions the trace says too little, and the loss is measured along the estimate.
MANY_DIRECTIONS = 16
#: The rate is then the best one for a quadratic, but a step is at most this share of a probe.
_SHARE_OF_PROBE = 0.5
#: The probes then widen while points that far away are lower more often than the first number.
_SUCCESS, _SUCCESS_FACTOR = 0.03, 2.0
#: The parameters' growth then counts only while the line falls more often than this.
_STEADY = 0.75
#: The measurements remembered, and the steps over which the rate rises at the start.
_MEMORY = 16
#: After those steps, the loss at the parameters is measured once in so many.
_PERIOD = 8
#: A slope counts for at most so many times the typical one.
_LARGEST_SLOPE = 4.0
#: The limit on a typical step's length: the first, the least, and the factor that changes it.
_FIRST_STRIDE, _LEAST_STRIDE, _STRIDE_FACTOR = 0.03, 0.001, 1.5
#: The loss has moved if its median has, by so many times its typical change from step to step.
_MOVED = 1.5
#: The loss is flat if a step at the limit changes it by less than this share.
_FLAT = 1e-4
#: The probes' width: the first and least, the most, and the factor that changes it.
_NARROWEST, _WIDEST, _WIDTH_FACTOR = 0.01, 0.5, 1.1
#: They may search further while the loss seems constant.
_WIDEST_IF_CONSTANT = 10
#: The curvature is lost in noise unless its signs have a mean of this size.
_CLEAR = 0.6
#: The least width rises by so many factors at a tie, and falls by one in so many steps.
_TIE, _TIE_MEMORY = 8, 200
#: Among differences of fewer units in the last place, a tie is only rounding.
_ROUNDING = 1000


class History(NamedTuple):
    """The latest finite numbers, newest first, with zeros after the first ``filled``."""

    latest: jax.Array
    filled: jax.Array

    def with_value(self, value: jax.Array) -> "History":
        latest = jnp.concatenate([value[None], self.latest[:-1]])
        new = History(latest, jnp.minimum(self.filled + 1, _MEMORY))
        return choose(jnp.isfinite(value), new, self)

    def typical_size(self) -> jax.Array:
        """The mean, with the two largest cut down to the next, so that a spike has no weight."""
        sizes = jnp.abs(self.latest)
        return jnp.minimum(sizes, jnp.sort(sizes)[-3]).sum() / jnp.maximum(self.filled, 1)

    def typical_value(self) -> jax.Array:
        """The same with their signs, so that noise cancels."""
        limit = jnp.sort(jnp.abs(self.latest))[-3]
        return jnp.clip(self.latest, -limit, limit).sum() / jnp.maximum(self.filled, 1)


class RateRule(NamedTuple):
    """What the rule remembers.

    Attributes:
        width: The probe size.
        least_width: Its floor, which is raised on a loss with steps.
        stride: The limit on a typical step's length.
        level: The median loss when it last moved.
    """

    width: jax.Array
    least_width: jax.Array
    stride: jax.Array
    level: jax.Array
    losses: History
    slopes: History
    curvatures: History

    def with_curvature(self, curvature: jax.Array) -> "RateRule":
        """Probes widen while noise hides the curvature, and narrow when it is clear or NaN."""
        curvatures = self.curvatures.with_value(curvature)
        is_hidden = jnp.abs(jnp.sign(curvatures.latest).sum()) < _CLEAR * curvatures.filled
        widens = is_hidden & jnp.isfinite(curvature) & (self.width < self._widest())
        width = jnp.where(widens, self.width * _WIDTH_FACTOR, self.width / _WIDTH_FACTOR)
        return self._replace(curvatures=curvatures, width=jnp.maximum(width, self.least_width))

    def with_line(self, curvature: jax.Array, success: jax.Array) -> "RateRule":
        """For many directions. ``success`` is the share of points that were below the centre.

        On a rough or noisy loss that share stays high, so the probes widen and smooth it out.
        """
        width = self.width * _SUCCESS_FACTOR ** (success - _SUCCESS)
        return self._replace(
            curvatures=self.curvatures.with_value(curvature),
            width=jnp.clip(width, self.least_width, self._widest()),
        )

    def with_probes(self, values: jax.Array, slopes: jax.Array, width: jax.Array) -> "RateRule":
        """Probes that tie show a loss with steps, which only wide probes smooth out."""
        loss = values.mean()
        rounding = _ROUNDING * jnp.finfo(loss.dtype).eps * jnp.abs(loss)
        ties = jnp.where(self.slopes.typical_size() * width > rounding, jnp.mean(slopes == 0), 0)
        least_width = self.least_width * _WIDTH_FACTOR ** (_TIE * ties - 1 / _TIE_MEMORY)
        return self._replace(
            least_width=jnp.clip(least_width, _NARROWEST, _WIDEST),
            losses=self.losses.with_value(loss),
            slopes=self.slopes.with_value(jnp.abs(slopes).mean()),
        )

    def with_progress(self, count: jax.Array, directions: int) -> "RateRule":
        """Once in each length of the memory, a falling or flat loss earns longer steps.

        The parameters' own growth would not do as evidence, since noise alone makes them grow.
        """
        losses = self.losses.latest
        level = jnp.median(losses)
        has_moved = jnp.abs(level - self.level) > _MOVED * jnp.median(jnp.abs(jnp.diff(losses)))
        by_curvature, by_stride = self._resistances(directions)
        is_limiting = by_stride > by_curvature
        longer = self.stride * jnp.where(is_limiting, _STRIDE_FACTOR, 1)
        least = jnp.where(is_limiting, _LEAST_STRIDE, jnp.minimum(self.stride, _FIRST_STRIDE))
        shorter = jnp.maximum(self.stride / _STRIDE_FACTOR, least)
        moved = self._replace(level=level, stride=jnp.where(level < self.level, longer, shorter))
        is_flat = self.slopes.typical_size() * self.stride < _FLAT * jnp.abs(level)
        new = choose(has_moved, moved, choose(is_flat, self._replace(stride=longer), self))
        new = choose((count + 1) % _MEMORY == 0, new, self)
        # One minibatch's loss as the first level would change the limit by chance.
        first = self._replace(level=self.losses.typical_value())
        return choose(self.losses.filled < _MEMORY, first, new)

    def rate(self, directions: int) -> jax.Array:
        return self._warmed(*self._resistances(directions))

    def rate_along_line(self, length: jax.Array) -> jax.Array:
        """For many directions. ``length`` is that of the estimate, over the probes' width."""
        return self._warmed(self.curvatures.typical_value(), length / _SHARE_OF_PROBE)

    def _warmed(self, by_curvature: jax.Array, by_stride: jax.Array) -> jax.Array:
        resistance = jnp.maximum(by_curvature, by_stride)
        warmth = self.curvatures.filled.astype(resistance.dtype) / _MEMORY
        return warmth / jnp.where(resistance > 0, resistance, jnp.inf)

    def _widest(self) -> jax.Array:
        return jnp.where(self.slopes.latest.any(), _WIDEST, _WIDEST_IF_CONSTANT)

    def trusted(self, slopes: jax.Array) -> jax.Array:
        limit = _LARGEST_SLOPE * self.slopes.typical_size()
        return jnp.where(jnp.isfinite(slopes), jnp.clip(slopes, -limit, limit), 0)

    def _resistances(self, directions: int) -> tuple[jax.Array, jax.Array]:
        """Inverse rates. Where the loss is straight, its curvature alone would allow any step."""
        share = min(_SHARE * math.sqrt(directions), _LARGEST_SHARE)
        step = self.slopes.typical_size() / math.sqrt(directions)
        return self.curvatures.typical_size() / share, step / self.stride


def first_rule(dtype: Any) -> RateRule:
    width, least_width, stride, level = (
        jnp.full((), value, dtype) for value in (_NARROWEST, _NARROWEST, _FIRST_STRIDE, 0)
    )
    # Separate arrays, since a state that is donated may not hold one twice.
    histories = (History(jnp.zeros(_MEMORY, dtype), jnp.zeros((), jnp.int32)) for _ in range(3))
    return RateRule(width, least_width, stride, level, *histories)


def wants_curvature(count: jax.Array) -> jax.Array:
    return (count < _MEMORY) | (count % _PERIOD == 0)


def earned_growth(growth: jax.Array, actual: jax.Array, is_lower: jax.Array) -> jax.Array:
    """The long steps of many directions would else feed on the growth that their noise causes."""
    return jnp.clip(growth * _SUCCESS_FACTOR ** (is_lower - _STEADY), 1, actual)
