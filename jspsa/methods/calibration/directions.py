"""The survey along random directions, which finds how far all parameters can move together."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._structs import Scalar, struct
from jspsa.methods import constants
from jspsa.methods.base import Settings, Task
from jspsa.methods.calibration.survey import Baseline, Survey
from jspsa.methods.calibration.units import guessed_width
from jspsa.methods.noise import Noise, median


class DirectionState(NamedTuple):
    x: jax.Array
    start: jax.Array
    baseline: Baseline
    #: The parameters' units, and each one's share of the curvature in them.
    scales: jax.Array
    shares: jax.Array
    #: The reach in those units: the next, the widest that has proved sound, and the last.
    size: jax.Array
    ceiling: jax.Array
    last_size: jax.Array
    last_response: jax.Array
    #: A row for each round: the size, or 0 for a failed pair; the odd part; the even part.
    sizes: jax.Array
    odd: jax.Array
    even: jax.Array

    @property
    def reach(self) -> jax.Array:
        return self.size * self.scales


@struct
class DirectionSurvey(Survey):
    """Moves one common reach to where curvature matches slope, and both stand out from noise."""

    c: Scalar | None
    scales: jax.Array | None

    def init(self, x: jax.Array, settings: Settings) -> DirectionState:
        surveyed, zero = "gradient" in settings, jnp.zeros((), x.dtype)
        natural = settings["scales"] if surveyed else guessed_width(x, self.space)
        scales = natural if self.scales is None else jnp.asarray(self.scales, x.dtype)
        ratio = scales / natural
        size, ratio = 1 / ratio.max(), ratio / ratio.max()
        shares = jnp.ones_like(x)
        if surveyed:
            shares = settings["curvature"] / settings["curvature"].max() * ratio**2
        noise = Noise.of(settings["noise"], 3) if surveyed else Noise.of(zero, 0)
        rows = jnp.zeros((constants.MOST_ROUNDS, self.pairs), x.dtype)
        first = (x, settings.get("start", x), Baseline(zero, noise), scales, shares / shares.sum())
        return DirectionState(*first, size, zero + jnp.inf, size, zero, rows, rows, rows)

    def direction(self, key: jax.Array, like: jax.Array, pair: jax.Array) -> jax.Array:
        bits = jax.random.bits(key, like.shape, jnp.uint32) >> pair.astype(jnp.uint32)
        return jnp.where(bits & 1, 1, -1).astype(like.dtype)

    def tell(
        self, key: jax.Array, k: jax.Array, state: DirectionState, values: jax.Array
    ) -> DirectionState:
        baseline, odd, even, finite = self.read(k, state.baseline, values)
        size, error = state.size, baseline.error
        slope, rise = median(jnp.abs(jnp.stack([odd, even])))
        response = slope + rise
        balanced = constants.BALANCE * (slope + error) / (rise + error)
        factor = jnp.maximum(balanced, jnp.sqrt(constants.CONTRAST * error / (response + error)))
        factor = jnp.where(response > 2 * error, factor, constants.SURVEY_GROWTH)
        factor = jnp.where(2 * finite.sum() > self.pairs, factor, 1 / constants.SURVEY_GROWTH)
        # Only a reach that has been measured may be the last.
        most = jnp.where(k + 1 < self.steps, constants.SURVEY_GROWTH, 1)
        # A loss that rises faster than a parabola makes the balance look much nearer than it is.
        least = (error + slope) / (error + response) / constants.SURVEY_GROWTH
        factor = jnp.clip(factor, jnp.minimum(least, 1), most)
        factor = jnp.where(jnp.abs(jnp.log2(factor)) < 1, 1, factor)
        # A periodic or bounded loss stops rising. The nearer reach is then the last sound one.
        grew = (size > state.last_size) & (state.last_response > 2 * error)
        levelled = grew & (response < state.last_response * size / state.last_size)
        ceiling = jnp.where(levelled, state.last_size, state.ceiling)
        is_now = (jnp.arange(constants.MOST_ROUNDS) == k)[:, None]
        return state._replace(
            baseline=baseline,
            size=jnp.minimum(size * factor, ceiling),
            ceiling=ceiling,
            last_size=size,
            last_response=response,
            sizes=jnp.where(is_now & finite, size, state.sizes),
            odd=jnp.where(is_now & finite, odd, state.odd),
            even=jnp.where(is_now & finite, even, state.even),
        )

    def report(self, state: DirectionState) -> Settings:
        noise, error, size = state.baseline.noise.deviation, state.baseline.error, state.size
        slope, rise, spread = _pooled(state)
        # Where the loss hardly curves, its slope limits the first steps instead.
        rise = jnp.maximum(jnp.maximum(rise, constants.SLOPE_AS_RISE * slope), error)
        c = size * jnp.clip(
            jnp.sqrt(constants.PROBE_CONTRAST * error / rise), *constants.PROBE_RANGE
        )
        curvature = 2 * rise / size**2 * state.shares
        # The even part varies with direction as the Hessian's off-diagonal norm.
        stiffness = jnp.minimum(curvature.max() + 2 * spread / size**2, curvature.sum())
        slope = jnp.maximum(slope, error / constants.VISIBLE) / size / math.sqrt(state.x.size)
        return {
            "start": state.start,
            "noise": noise,
            "scales": state.scales,
            "reach": size,
            "c": c if self.c is None else jnp.asarray(self.c, c.dtype),
            "slope": jnp.full_like(state.x, slope),
            "curvature": curvature,
            "stiffness": stiffness,
        }


def _pooled(state: DirectionState) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The typical odd and even part at the last reach, and the even part's spread."""
    sizes = state.sizes.ravel()
    ratio = state.size / jnp.where(sizes > 0, sizes, state.size)
    distance = jnp.where(sizes > 0, jnp.abs(jnp.log2(ratio)), jnp.inf)
    near = (sizes > 0) & (distance <= distance.min() + 1)
    ratio = jnp.where(near, ratio, 0)
    parts = jnp.abs(jnp.stack([state.odd.ravel() * ratio, state.even.ravel() * ratio * ratio]))
    # In units of the median, so that wild values can be cut and squares do not overflow.
    unit = median(parts, near) + state.baseline.error
    parts = jnp.minimum(parts / unit[:, None], 2 * constants.OUTLIER)
    count = jnp.maximum(near.sum(dtype=parts.dtype), 1)
    odd_square, even_square = (parts**2).sum(axis=1) / count
    even = parts[1].sum() / count
    spread = jnp.sqrt(jnp.maximum(even_square - even**2, 0))
    spread = jnp.where(count > 2 * constants.SURVEY_PAIRS, spread, jnp.inf)
    return unit[0] * jnp.sqrt(odd_square), unit[1] * even, unit[1] * spread


def survey_directions(task: Task, c: Scalar | None, scales: jax.Array | None) -> DirectionSurvey:
    """A survey of at least two rounds, of one pair each if the budget is small."""
    pairs, rounds = constants.SURVEY_PAIRS, constants.MOST_ROUNDS
    if task.budget is not None:
        allowed = int(constants.DIRECTIONS_SHARE * task.budget)
        pairs = pairs if allowed >= 2 * pairs + 2 else 1
        rounds = min(max(allowed // (2 * pairs + 2), 2 if allowed else 1), rounds)
    return DirectionSurvey(rounds, task.space, pairs, c, scales)
