"""The survey along each axis, which finds the parameters' units."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._structs import static, struct
from jspsa.constraints import Space
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.calibration.surveys import (
    Baseline,
    first_guess,
    masked_mean,
    response,
    stride,
)

# The rise of the loss, in standard deviations of the noise, at which the survey aims.
_AXIS_CONTRAST = 14.0
# Measurements per parameter below which the axes cost more than they repay.
_AXES_FROM = 16
_AXES_SHARE = 0.15
# Under `steps=` no budget says what is affordable, and an axis survey takes O(p^2) time.
_MOST_AXES = 2000


@struct
class _AxisState:
    x: jax.Array
    baseline: Baseline
    reach: jax.Array  # Of each axis's last finite measurement, as are the next two.
    odd: jax.Array
    even: jax.Array
    power: jax.Array  # The response grows as reach**power.
    ceiling: jax.Array  # Further out the loss is not finite, or has stopped rising.
    visits: jax.Array
    next_reach: jax.Array
    next_axes: jax.Array


@struct
class AxisSurvey(Phase):
    """Find, for each parameter, the distance at which the loss rises by one common amount."""

    steps: int
    noise_steps: int
    space: Space
    pairs: int = static()
    crn: bool = static()
    pooled: bool = static()

    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.pairs + 1

    def init(self, x: jax.Array, settings: Settings) -> _AxisState:
        guess, widest = first_guess(x, self.space, pooled=self.pooled)
        zeros = jnp.zeros_like(x)
        axes = jnp.arange(self.pairs, dtype=jnp.int32)
        return _AxisState(
            x, Baseline.empty(x.dtype), guess, zeros, zeros, zeros + 2, widest, zeros, guess, axes
        )

    def _offsets(self, state: _AxisState) -> tuple[jax.Array, jax.Array]:
        """Each axis's reach, and 0 if it fits on both sides, or else the side that has room."""
        space, reach = self.space, state.next_reach
        if space.integer is not None:
            reach = jnp.where(space.integer, jnp.maximum(jnp.round(reach), 1), reach)
        side = jnp.zeros_like(reach)
        if space.lower is not None and space.upper is not None and not space.probe_outside:
            side = jnp.where(state.x + reach > space.upper, -1, side)
            side = jnp.where(state.x - reach < space.lower, 1, side)
        return reach[state.next_axes], side[state.next_axes]

    def ask(self, key: jax.Array, k: jax.Array, state: _AxisState) -> jax.Array:
        reach, side = self._offsets(state)
        moves = jnp.where(side == 0, jnp.array([[1], [-1]]), jnp.array([[1], [2]]) * side) * reach
        axes = jax.nn.one_hot(state.next_axes, state.x.size, dtype=state.x.dtype)
        moves = (moves[:, :, None] * axes).reshape(-1, state.x.size)
        return state.x + jnp.pad(jnp.where(k < self.noise_steps, 0, moves), ((1, 0), (0, 0)))

    def tell(
        self, key: jax.Array, k: jax.Array, state: _AxisState, values: jax.Array
    ) -> _AxisState:
        resting = k < self.noise_steps
        at_start = resting | (jnp.arange(values.size) == 0)
        baseline = state.baseline.add(values, at_start, crn=self.crn)
        noise = baseline.noise
        first, second = values[1:].reshape(2, -1) - baseline.value
        reach, side = self._offsets(state)
        odd = jnp.where(side == 0, first - second, side * (4 * first - second)) / 2
        even = jnp.where(side == 0, first + second, second - 2 * first) / 2

        axes = state.next_axes
        finite = jnp.isfinite(odd + even) & ~resting
        now, before = response(odd, even, noise), response(state.odd, state.even, noise)[axes]
        widening = jnp.log(reach / state.reach[axes])
        power = jnp.log(now / before) / widening
        compared = finite & (jnp.abs(widening) > 0.3) & (state.visits[axes] > 0)
        # A periodic or bounded loss stops rising. The nearer measurement is then the true one.
        saturated = compared & (widening > 0) & (before > 4 * noise) & (power < 0.6)
        ceiling = jnp.where(saturated, state.reach[axes], state.ceiling[axes])
        blocked = ~finite & ~resting & jnp.isfinite(baseline.value) & (baseline.count > 0)
        ceiling = jnp.where(blocked, reach / 3, ceiling)

        def put(old: jax.Array, new: jax.Array, where: jax.Array) -> jax.Array:
            return old.at[axes].set(jnp.where(where, new, old[axes]))

        keep = finite & ~saturated
        state = dataclasses.replace(
            state,
            baseline=baseline,
            reach=put(state.reach, reach, keep),
            odd=put(state.odd, odd, keep),
            even=put(state.even, even, keep),
            power=put(state.power, jnp.clip(power, 1.5, 8), compared & keep & (now > 5 * noise)),
            ceiling=state.ceiling.at[axes].set(ceiling),
            visits=put(state.visits, state.visits[axes] + 1, ~resting),
        )
        return self._choose_next(state)

    def _aim(self, state: _AxisState) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each axis's response, the noise, and the response that all of them should have."""
        noise = state.baseline.noise
        rise = response(state.odd, state.even, noise)
        seen = rise > 5 * noise
        typical = jnp.exp(masked_mean(jnp.log(rise), seen, jnp.log(noise)))
        slope = jnp.sqrt(masked_mean((state.odd / rise) ** 2, seen, 1.0))
        return rise, noise, jnp.maximum(typical * stride(slope) ** 2, _AXIS_CONTRAST * noise)

    def _choose_next(self, state: _AxisState) -> _AxisState:
        rise, noise, level = self._aim(state)
        factor = jnp.clip((level / rise) ** (1 / state.power), 1e-3, 100)
        blind = 4 ** jnp.clip(state.visits - 2, 1, 3)
        factor = jnp.where(rise > 4 * noise, factor, blind)
        reach = jnp.minimum(state.reach * jnp.where(state.visits > 0, factor, 1), state.ceiling)
        reach = jnp.maximum(reach, 8 * self.space.resolution * jnp.abs(state.x))
        error = jnp.abs(jnp.log(reach / state.reach))
        urgency = jnp.where(state.visits > 0, (error + 0.01) / jnp.sqrt(state.visits), 1e3)
        _, axes = jax.lax.top_k(jnp.where(state.ceiling > 0, urgency, -1), self.pairs)
        return dataclasses.replace(state, next_reach=reach, next_axes=axes.astype(jnp.int32))

    def report(self, state: _AxisState) -> Settings:
        rise, noise, level = self._aim(state)
        scales = state.reach * jnp.clip((level / rise) ** (1 / state.power), 1e-3, 100)
        # An axis that never rose clearly may be idle or periodic: keep it near its first guess.
        guess, widest = first_guess(state.x, self.space, pooled=True, doubted=True)
        clear = rise > _AXIS_CONTRAST / 2 * noise
        # Far out, a period can rise by chance. That takes a full rise, on most axes, to believe.
        full = rise > 0.8 * _AXIS_CONTRAST * noise
        clear &= (scales < 4 * guess) | full & (3 * full.sum() >= 2 * (widest > 0).sum())
        growth = masked_mean(jnp.where(clear, jnp.log(scales / guess), 0), widest > 0, 0.0)
        scales = jnp.where(clear, scales, jnp.minimum(scales, guess * jnp.exp(growth).clip(2)))
        scales = jnp.where(widest > 0, jnp.minimum(scales, state.ceiling), guess)
        scales = jnp.minimum(scales, jnp.where(widest > 0, widest, guess))
        ratio = scales / state.reach
        return {
            "noise": noise,
            "scales": scales,
            "gradient": jnp.where(rise > 4 * noise, state.odd * ratio, 0),
            "curvature": 2 * jnp.where(clear, rise * ratio**state.power, level),
        }


def survey_axes(task: Task) -> AxisSurvey | None:
    """An axis survey for up to about 15% of the budget, or None where that is too little."""
    size, budget = task.size, task.budget
    if size > _MOST_AXES if budget is None else budget < max(_AXES_FROM * size, 60):
        return None
    batches = math.ceil(size / 8)
    pairs = math.ceil(size / batches)
    noise_steps = math.ceil(6 / (2 * pairs + 1))
    steps = 4 * batches + math.ceil(6 / pairs)
    if budget is not None:
        steps = max(min(steps, int(_AXES_SHARE * budget) // (2 * pairs + 1) - noise_steps), batches)
    return AxisSurvey(
        steps=noise_steps + steps,
        noise_steps=noise_steps,
        space=task.space,
        pairs=pairs,
        crn=task.crn,
        pooled=steps < 3 * batches,
    )
