"""Minimization one angle at a time, for a loss that is a sinusoid along each.

See Nakanishi, Fujii and Todo, "Sequential minimal optimization for quantum-classical hybrid
algorithms". Their full step is over-relaxed here at first, and later shortened to average noise.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.space import Space
from jspsa._core.structs import struct
from jspsa.methods.base import Method, Phase, Settings, Task
from jspsa.methods.noise import rounding
from jspsa.perturbations import rademacher

# A step is this share of the way to the fitted minimum: the first until half of the run is over,
# and the second at its end.
_FIRST_SHARE, _LAST_SHARE = 1.4, 0.15
# The check takes this share of the budget, and looks along each angle once, or this often in all.
_CHECK_SHARE, _ENOUGH_CHECKS = 0.08, 24
# The chance that the check rejects a true sinusoid under normal noise.
_FALSE_ALARM = 1e-3
# Fewer checks show too little of the noise, so a small budget gives them up to twice their share.
_FEWEST_CHECKS = 8
# In radians. At a stationary point a wrong angle may have no effect, so the check looks beside it.
_ASIDE = 0.4
_FIFTHS = 2 * np.pi / 5 * np.arange(-2, 3)


class SweepState(NamedTuple):
    x: jax.Array
    #: The loss at ``x``, from the last fit; infinite while it is unknown.
    value: jax.Array


@struct
class Sweep(Phase):
    """Measures a third of a turn either side of one angle, and twice in a sweep ``x`` itself."""

    steps: int
    space: Space

    @property
    def num_points(self) -> int:
        return 2

    def init(self, x: jax.Array, settings: Settings) -> SweepState:
        return SweepState(x, jnp.full((), jnp.inf, x.dtype))

    def _axis(self, k: jax.Array, x: jax.Array) -> jax.Array:
        """Ones where iteration ``k`` turns an angle; all zeros if it measures ``x`` itself."""
        run = max(math.ceil(x.size / 2), 4)
        rounds, place = jnp.divmod(k, run + 1)
        angle = (rounds * run + place - 1) % x.size
        return ((jnp.arange(x.size) == angle) & (place > 0)).astype(x.dtype)

    def ask(self, key: jax.Array, k: jax.Array, state: SweepState) -> jax.Array:
        turn = 2 * math.pi / 3 * self._axis(k, state.x)
        return _within_bounds(self.space, jnp.stack([state.x + turn, state.x - turn]))

    def tell(
        self, key: jax.Array, k: jax.Array, state: SweepState, values: jax.Array
    ) -> SweepState:
        axis, sides = self._axis(k, state.x), values.mean()
        is_known = jnp.isfinite(state.value)
        center = jnp.where(is_known, state.value, sides)
        # Along the angle, the loss is `mean - depth * cos(turn) - slope * sin(turn)`.
        depth, slope = 2 / 3 * (sides - center), (values[1] - values[0]) / math.sqrt(3)
        way = jnp.arctan2(slope, depth)
        late = jnp.maximum(2 * k / self.steps - 1, 0).astype(way.dtype)
        share = _FIRST_SHARE + late * (_LAST_SHARE - _FIRST_SHARE)
        turn = way * jnp.where(jnp.abs(way) > 1, jnp.minimum(share, 1), share)
        is_level = jnp.hypot(depth, slope) <= 4 * rounding(center)
        x = _within_bounds(self.space, state.x + jnp.where(is_known & ~is_level, turn, 0) * axis)
        turn = jnp.sum(x - state.x)
        fitted = center + depth * (1 - jnp.cos(turn)) - slope * jnp.sin(turn)
        fitted = jnp.where(is_known, fitted, jnp.inf)
        return SweepState(x, jnp.where(axis.any(), fitted, (center + 2 * sides) / 3))


class CheckState(NamedTuple):
    x: jax.Array
    #: The largest variance round a fitted sinusoid, and the angle that had it.
    misfit: jax.Array
    angle: jax.Array
    #: The summed variances of the repeated measurements, and their number.
    noise: jax.Array
    count: jax.Array  # type: ignore[assignment]
    #: The largest measurement in size, which sets the rounding error.
    largest: jax.Array


@struct
class SinusoidCheck(Phase):
    """Measures five points round one angle, which is two more than a sinusoid needs; one twice."""

    steps: int
    space: Space

    iterates: ClassVar[bool] = False

    @property
    def num_points(self) -> int:
        return _FIFTHS.size + 1

    def init(self, x: jax.Array, settings: Settings) -> CheckState:
        zero = jnp.zeros((), x.dtype)
        return CheckState(x, zero, jnp.int32(0), zero, zero, zero)

    def _angle(self, k: jax.Array, size: int) -> jax.Array:
        return jnp.where(self.steps < size, k * size // self.steps, k % size).astype(jnp.int32)

    def ask(self, key: jax.Array, k: jax.Array, state: CheckState) -> jax.Array:
        x = state.x + _ASIDE * rademacher().sample(key, state.x.shape, state.x.dtype)
        turns = jnp.asarray(_FIFTHS, state.x.dtype)
        turns = jnp.append(turns, turns[k % turns.size])
        axis = jax.nn.one_hot(self._angle(k, x.size), x.size, dtype=x.dtype)
        return _within_bounds(self.space, x[None] + jnp.outer(turns, axis))

    def tell(
        self, key: jax.Array, k: jax.Array, state: CheckState, values: jax.Array
    ) -> CheckState:
        waves = np.stack([np.cos(2 * _FIFTHS), np.sin(2 * _FIFTHS)]).astype(values.dtype)
        misfit = jnp.sum(jnp.sum(waves * (values[:-1] - values[0])[None], axis=1) ** 2) / 5
        return CheckState(
            state.x,
            jnp.maximum(misfit, state.misfit),
            jnp.where(misfit > state.misfit, self._angle(k, state.x.size), state.angle),
            state.noise + (values[-1] - values[k % _FIFTHS.size]) ** 2 / 2,
            state.count + 1,
            jnp.maximum(state.largest, jnp.abs(values).max()),
        )

    def report(self, state: CheckState) -> Settings:
        count = jnp.maximum(state.count, 1)
        # The quantile of Fisher's law with 2 and `count` degrees, for the largest of `count` draws.
        limit = count / 2 * ((count / _FALSE_ALARM) ** (2 / count) - 1)
        # The objective may compute in float32, whatever the parameters' dtype.
        floor = 100 * np.finfo(np.float32).eps * state.largest
        fails = state.misfit > limit * state.noise / count + floor**2
        noise = jnp.sqrt(state.noise / count)
        return {"noise": noise, "not_sinusoidal": jnp.where(fails, state.angle, -1)}


def _within_bounds(space: Space, x: jax.Array) -> jax.Array:
    """Angles beyond a bound, brought back by whole turns."""
    if space.lower is None or space.upper is None:
        return x
    lower, upper = (jnp.broadcast_to(side, x.shape) for side in (space.lower, space.upper))
    below, above = (jnp.ceil(jnp.maximum(gap, 0) / math.tau) for gap in (lower - x, x - upper))
    return jnp.clip(x + math.tau * (below - above), lower, upper)


@struct
class Sinusoid(Method):
    """See :func:`sinusoid`."""

    name = "sinusoid"

    def plan(self, task: Task) -> tuple[Phase, ...]:
        checks = max(task.size, _ENOUGH_CHECKS)
        if task.budget is not None:
            paid = _CHECK_SHARE * task.budget / (_FIFTHS.size + 1)
            checks = min(checks, int(max(paid, min(2 * paid + 1, _FEWEST_CHECKS), 2)))
        check = SinusoidCheck(checks, task.space)
        return Sweep(task.steps_left(2, after=(check,)), task.space), check


def sinusoid() -> Method:
    """For circuits in which each angle drives one rotation. It has nothing to tune.

    The loss along such an angle is a sinusoid, which two measurements and the last fit determine.
    The period is 2 pi, unless the run's ``period`` gives another.

    The end of the run, about 8% of it, tests that assumption. If it fails, as it does for QAOA, the
    status is ``NOT_SINUSOIDAL``, and ``result.settings["not_sinusoidal"]`` is the index of the
    worst angle in place of -1.

    >>> import numpy as np, jspsa
    >>> result = jspsa.minimize(lambda x: np.cos(x).prod(), [1, 2], method=sinusoid(), budget=100)
    >>> round(result.fun, 4), result.success
    (-1.0, True)
    """
    return Sinusoid()
