"""Tells a run that diverged, or whose loss never changed, from the measurements it made anyway.

The start is judged by its highest measurement and the end by its lowest, so that neither the
probes' width nor one outlier counts against a run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import array_module
from jspsa._core.space import at_least

# Each step keeps this share of the scatter, which so follows the last twenty steps or so.
_MEMORY = 0.9
# A step is far above the first by this many scatters, or by this many times the first loss.
_SCATTERS, _GROWTH = 10, 1000
_ROUNDING_UNITS = 100
# A run has diverged once so many steps in a row are far above the first.
_STAY = 10
# A run has also diverged if its final estimate is up by this many times the first loss.
_CERTAIN_GROWTH = 10
# A loss with no minimum: it and the parameters have grown this much, and it still falls this fast.
_RUNAWAY_GROWTH, _RUNAWAY_PACE = 1e6, 0.01


class Trend(NamedTuple):
    """A few numbers about the finite measurements of the steps taken. Each costs every step time.

    Attributes:
        first: The highest measurement of the first; until then, minus infinity.
        last: The lowest measurement of the latest; likewise.
        scatter: The largest recent fall, within a step or from one to the next. Noise makes
            falls, and a steady climb does not. It is zero only if there has never been one.
        steps_above: The latest steps in a row with every measurement far above ``first``.
    """

    first: jax.Array
    last: jax.Array
    scatter: jax.Array
    steps_above: jax.Array

    @classmethod
    def blank(cls, dtype: Any, *, may_have_changed: bool = False) -> "Trend":
        unknown = jnp.full((), -jnp.inf, dtype)
        scatter = jnp.full((), may_have_changed * _least_scatter(dtype), dtype)
        return cls(unknown, unknown, scatter, jnp.int32(0))

    def after(self, values: jax.Array, counts: jax.Array) -> "Trend":
        """With one more step's measurements, if it ``counts``."""
        dtype = self.last.dtype
        low, high = values.min().astype(dtype), values.max().astype(dtype)
        is_known = self.first > -jnp.inf
        faded = jnp.where(self.scatter > _least_scatter(dtype), _MEMORY, 1) * self.scatter
        scatter = at_least(at_least(high, self.last) - low, faded)
        rise, size = low - self.first, abs(self.first)
        noise = _SCATTERS * scatter + _ROUNDING_UNITS * float(np.finfo(dtype).eps) * size
        is_far_above = is_known & ((rise > noise) | _dwarfs(rise, size))
        # Overflow at the end of a climb is more of that climb.
        stays = jnp.where(counts, is_far_above, self.steps_above > 0)
        return Trend(
            jnp.where(counts & ~is_known, high, self.first),
            jnp.where(counts, low, self.last),
            jnp.where(counts, scatter, self.scatter),
            jnp.where(stays, self.steps_above + 1, 0),
        )

    def never_changed(self) -> Any:
        return (self.scatter == 0) & (self.last == self.first) & (self.first > -np.inf)

    def diverged(self, steps: Any, start: Any, x: Any) -> Any:
        """Whether the ``steps`` from ``start`` to ``x`` blew up. All may have an axis for lanes."""
        xp = array_module((self, start, x))
        with np.errstate(over="ignore", invalid="ignore"):
            rise, size, stay = self.last - self.first, abs(self.first), self.steps_above
            # A short run has too few steps to show its noise.
            at_once = (stay >= xp.maximum(steps // 2, 3)) & _dwarfs(rise, size)
            is_far = abs(x).max(-1) > _RUNAWAY_GROWTH * (1 + abs(start).max(-1))
            falls = (-rise > _RUNAWAY_GROWTH * size) & (self.scatter > _RUNAWAY_PACE * -rise)
        return (stay >= _STAY) | at_once | (is_far & falls)

    def ended_far_above(self, mean: Any, standard_error: Any, count: int) -> Any:
        """Whether the last step, and ``count`` measurements at the answer, are far above the first.

        This catches a run that blew up and is on its way down again, whose scatter is large.
        """
        # A deviation from few values can be tiny by chance: 1000 for two, and 13 for twenty.
        deviations = _SCATTERS * 100 ** (1 / max(count - 1, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            rise = array_module((self, mean)).minimum(mean, self.last) - self.first
            is_large = (self.first != 0) & (rise > _CERTAIN_GROWTH * abs(self.first))
            is_certain = rise > deviations * count**0.5 * standard_error
        # One value at two points is a fixed penalty, which a simulator may return at random.
        return is_large & is_certain & (mean != self.last)


def _dwarfs(rise: Any, size: Any) -> Any:
    return (size > 0) & (rise > _GROWTH * size)


def _least_scatter(dtype: Any) -> float:
    """Fading stops here, well before a processor would round to zero."""
    return 1024 * float(np.finfo(dtype).tiny)
