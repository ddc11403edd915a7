"""Measure the noise, each parameter's unit, a probe size and the curvature, before the first step.

Two surveys look round the start without leaving it: one along each axis, where the budget allows,
and one along random directions. Both split a pair of probes into an odd part, which is the slope,
and an even part, which is the curvature. Only ratios of measured differences decide anything, so
the loss's scale and offset do not matter.
"""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._structs import Scalar, static, struct
from jspsa.constraints import Space
from jspsa.methods._survey import Baseline, first_guess, masked_mean, response, rounding, stride
from jspsa.methods.base import Phase, Settings, Task

# The rise of the loss, in standard deviations of the noise, at which each survey aims.
_AXIS_CONTRAST = 14.0
_PROBE_CONTRAST = 10.0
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


@struct
class _DirectionState:
    x: jax.Array
    baseline: Baseline
    scales: jax.Array
    shape: jax.Array  # Each parameter's share of the curvature.
    least_trace: jax.Array
    gradient: jax.Array
    reach: jax.Array
    widest: jax.Array
    measured_at: jax.Array
    weight: jax.Array
    moments: jax.Array  # The means of odd**2, even and even**2, in units of `unit`.
    unit: jax.Array


@struct
class DirectionSurvey(Phase):
    """Find a probe size, and the slope and curvature that probes in random directions meet."""

    steps: int
    space: Space
    c: Scalar | None
    scales: jax.Array | None
    pairs: int = static()
    crn: bool = static()

    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.pairs + 2

    def init(self, x: jax.Array, settings: Settings) -> _DirectionState:
        surveyed = "gradient" in settings
        natural = settings["scales"] if surveyed else first_guess(x, self.space, pooled=True)[0]
        scales = natural if self.scales is None else jnp.asarray(self.scales, x.dtype)
        ratio = scales / natural
        diagonal = ratio**2 * settings["curvature"] if surveyed else jnp.ones_like(x)
        reach = jax.lax.rsqrt(jnp.mean(ratio**2))
        zero = jnp.zeros((), x.dtype)
        return _DirectionState(
            x=x,
            baseline=Baseline.empty(x.dtype, settings["noise"] if surveyed else None),
            scales=scales,
            shape=diagonal / diagonal.sum(),
            least_trace=0.3 * diagonal.sum() if surveyed else zero,
            gradient=settings["gradient"] * ratio if surveyed else jnp.zeros_like(x),
            reach=reach / math.sqrt(x.size) if surveyed else reach,
            widest=reach * (1 if surveyed else 4),
            measured_at=reach,
            weight=zero,
            moments=jnp.zeros(3, x.dtype),
            unit=zero,
        )

    def ask(self, key: jax.Array, k: jax.Array, state: _DirectionState) -> jax.Array:
        center, reach = self.space.fit_probes(state.x, state.reach * state.scales)
        bits = jax.random.bits(key, (self.pairs, state.x.size), jnp.uint8)
        moves = jnp.where(bits & 1, reach, -reach)
        return center + jnp.concatenate([jnp.zeros((2, center.size), center.dtype), moves, -moves])

    def tell(
        self, key: jax.Array, k: jax.Array, state: _DirectionState, values: jax.Array
    ) -> _DirectionState:
        # Beside a bound the centre moves with the reach, so only this batch's values compare.
        apart = self.crn or self.space.lower is not None
        baseline = state.baseline.add(values, jnp.arange(values.size) < 2, crn=apart)
        noise = baseline.noise
        plus, minus = values[2:].reshape(2, -1) - baseline.value
        finite = jnp.isfinite(plus + minus)
        unit = jnp.max(jnp.where(finite, jnp.abs(plus) + jnp.abs(minus), 0)) + noise
        odd, even = (plus - minus) / (2 * unit), (plus + minus) / (2 * unit)
        moments = masked_mean(jnp.stack([odd**2, even, even**2]), finite, 0.0)
        # Pool with the batches before, as far as they were measured at about this reach.
        fitted = self.space.fit_probes(state.x, state.reach * state.scales)[1] / state.scales
        fitted = jnp.sqrt(jnp.sum(state.shape * fitted**2)) + 1e-3 * state.reach
        near = jnp.abs(jnp.log(fitted / state.measured_at)) < 0.1
        weight = jnp.where(near | ~finite.any(), state.weight, 0)
        share = weight / jnp.maximum(weight + finite.sum(), 1)
        earlier = state.moments * (state.unit / unit) ** jnp.array([2, 1, 2])
        moments = jnp.where(share > 0, share * earlier, 0) + (1 - share) * moments
        state = dataclasses.replace(
            state,
            baseline=baseline,
            measured_at=jnp.where(finite.any(), fitted, state.measured_at),
            weight=weight + finite.sum(),
            moments=moments,
            unit=unit,
        )
        slope, rise, _ = self._summary(state)
        clear = jnp.sqrt(_PROBE_CONTRAST * noise / rise)
        factor = jnp.maximum(stride(slope / rise), jnp.minimum(clear, state.widest / state.reach))
        # The later batches share one reach, since a few directions can miss the steep ones.
        settled = (jnp.abs(jnp.log(factor)) < 0.3) | (
            k >= jnp.maximum(self.steps - 3, self.steps // 2)
        )
        factor = jnp.where(settled, 1, jnp.minimum(factor, 4))
        factor = jnp.where(2 * finite.sum() > self.pairs, factor, 0.25)
        return dataclasses.replace(state, reach=state.reach * factor)

    def _summary(self, state: _DirectionState) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The typical odd part, the response, and the even part's spread."""
        noise = state.baseline.noise
        odd_square, even, even_square = state.moments
        variance = (noise / jnp.maximum(state.unit, noise)) ** 2 / 2
        slope = state.unit * jnp.sqrt(jnp.maximum(odd_square - variance, odd_square / 10))
        spread = state.unit * jnp.sqrt(jnp.maximum(even_square - even**2, 0))
        return slope, response(slope, state.unit * jnp.sqrt(even_square), noise / 2), spread

    def report(self, state: _DirectionState) -> Settings:
        noise, reach = state.baseline.noise, state.measured_at
        slope, rise, spread = self._summary(state)
        # Without noise the probe is small, but still rises above rounding and smooths over kinks.
        wanted = jnp.maximum(_PROBE_CONTRAST * noise, 300 * rounding(state.baseline.value))
        c = reach * jnp.clip(jnp.sqrt(wanted / rise), 0.5, 2)
        c = jnp.where(state.weight > 0, c, state.reach)
        curvature = jnp.maximum(2 * rise / reach**2, state.least_trace) * state.shape
        # The even part varies with direction as the Hessian's off-diagonal norm.
        coupling = jnp.where(state.weight > 5, 2 * spread / reach**2, curvature.sum())
        even_slope = slope / reach / math.sqrt(state.x.size)
        return {
            "noise": noise,
            "scales": state.scales,
            "c": c if self.c is None else jnp.asarray(self.c, c.dtype),
            "slope": jnp.where(state.gradient == 0, even_slope, jnp.abs(state.gradient)),
            "curvature": curvature,
            "stiffness": jnp.minimum(curvature.max() + coupling, curvature.sum()),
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


def survey_directions(
    task: Task, *, c: Scalar | None = None, scales: jax.Array | None = None
) -> DirectionSurvey:
    """A survey in random directions: from 4 to 64 measurements, about 6% of the budget."""
    allowed = 64 if task.budget is None else task.budget // 16
    pairs = 1 if allowed < 18 else 3
    steps = min(max(allowed // (2 * pairs + 2), 1 if allowed < 2 else 2), 8)
    return DirectionSurvey(steps, task.space, c, scales, pairs=pairs, crn=task.crn)


def calibrate(
    task: Task, *, c: Scalar | None = None, scales: jax.Array | None = None
) -> tuple[Phase, ...]:
    """The phases that measure what a method needs to choose its gains.

    Args:
        task: The run to prepare.
        c: A probe size that the user fixed. The scales are then ones, unless they are given.
        scales: A flat vector of units that the user fixed.

    Returns:
        Phases that leave the start where it is. Together they report ``noise`` (the standard
        deviation of a measurement), ``scales`` (each parameter's unit), ``c`` (a probe size, in
        those units) and, in those units too, ``slope`` (the gradient's magnitudes), ``curvature``
        (the Hessian's diagonal, positive) and ``stiffness`` (about its largest eigenvalue).
    """
    if scales is None and c is not None:
        scales = jnp.ones(task.size, task.dtype)
    axes = survey_axes(task)
    directions = survey_directions(task, c=c, scales=scales)
    return (directions,) if axes is None else (axes, directions)


def step_size(settings: Settings, *, directions: int | None) -> jax.Array:
    """A first step size ``a`` for ``x -= a * scales**2 * g``: half the best one on a quadratic.

    Args:
        settings: What the phases of :func:`calibrate` reported.
        directions: How many SPSA estimates ``g`` averages, or None for finite differences.
    """
    trace, slope = settings["curvature"].sum(), settings["slope"]
    error = settings["noise"] / settings["c"]
    noise_to_signal = 1 / (2 * jnp.sum((slope / error) ** 2) + 0.01)
    if directions is None:
        return 0.5 / (settings["stiffness"] + trace * noise_to_signal)
    others = 1 - 1 / slope.size
    return 0.5 / (settings["stiffness"] + trace * (others + noise_to_signal) / directions)
