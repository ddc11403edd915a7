"""The survey along random directions, which finds the probe size and the stiffness."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._structs import Scalar, static, struct
from jspsa.constraints import Space
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.calibration.surveys import (
    Baseline,
    first_guess,
    masked_mean,
    response,
    rounding,
    stride,
)

# The rise of the loss, in standard deviations of the noise, at which the survey aims.
_PROBE_CONTRAST = 10.0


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


def survey_directions(
    task: Task, *, c: Scalar | None = None, scales: jax.Array | None = None
) -> DirectionSurvey:
    """A survey in random directions: from 4 to 64 measurements, about 6% of the budget."""
    allowed = 64 if task.budget is None else task.budget // 16
    pairs = 1 if allowed < 18 else 3
    steps = min(max(allowed // (2 * pairs + 2), 1 if allowed < 2 else 2), 8)
    return DirectionSurvey(steps, task.space, c, scales, pairs=pairs, crn=task.crn)
