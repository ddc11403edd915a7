"""The survey along random directions, which finds how far all parameters can move together."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import Scalar, struct
from jspsa.methods import constants
from jspsa.methods.base import Settings, Task
from jspsa.methods.calibration.survey import Baseline, Survey
from jspsa.methods.calibration.units import guessed_width, usual_width, widest_within
from jspsa.methods.noise import Noise, failed_value, median, rounding


class DirectionState(NamedTuple):
    x: jax.Array
    start: jax.Array
    baseline: Baseline
    #: The parameters' units, and each one's share of the curvature in them.
    scales: jax.Array
    shares: jax.Array
    #: The reach in those units: the first, the next, the last sound one, and the widest to try.
    first_size: jax.Array
    size: jax.Array
    earned: jax.Array
    ceiling: jax.Array
    #: The last round's reach and directions, and its median odd and even part.
    last_size: jax.Array
    last_bits: jax.Array
    last_parts: jax.Array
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
        shares = ratio**2 if surveyed else jnp.ones_like(x)
        noise = Noise.of(settings["noise"], 3) if surveyed else Noise.of(zero, 0)
        rows = jnp.zeros((constants.MOST_ROUNDS, self.pairs), x.dtype)
        return DirectionState(
            x=x,
            start=settings.get("start", x),
            baseline=Baseline(zero, noise),
            scales=scales,
            shares=shares / shares.sum(),
            first_size=size,
            size=size,
            earned=size,
            ceiling=jnp.maximum(_ceiling(x, scales, self.space), size),
            last_size=size,
            last_bits=jnp.zeros(x.shape, jnp.uint32),
            last_parts=jnp.zeros(2, x.dtype),
            sizes=rows,
            odd=rows,
            even=rows,
        )

    def _bits(self, key: jax.Array, state: DirectionState) -> jax.Array:
        """A wider reach is tried along the old directions, so that the two can be compared."""
        drawn = jax.random.bits(key, state.x.shape, jnp.uint32)
        return jnp.where(state.size <= state.last_size, drawn, state.last_bits)

    def direction(self, key: jax.Array, state: DirectionState, pair: jax.Array) -> jax.Array:
        bits = self._bits(key, state) >> pair.astype(jnp.uint32)
        return jnp.where(bits & 1, 1, -1).astype(state.x.dtype)

    def tell(
        self, key: jax.Array, k: jax.Array, state: DirectionState, values: jax.Array
    ) -> DirectionState:
        baseline, odd, even, finite = self.read(k, state.baseline, values)
        size, error, most = state.size, baseline.error, constants.SURVEY_GROWTH
        # A reach past the edge of the loss's domain fails every pair, and a crash only its own.
        failed = ~finite.any()
        odd = jnp.where(finite | failed, odd, 0)
        slope, rise = (median(jnp.abs(part), finite | failed) for part in (odd, even))
        # Most directions can miss the one steep one.
        rise = jnp.maximum(rise, jnp.where(finite, jnp.abs(even), 0).max() / (2 * self.pairs))
        response = slope + rise

        # A wider reach is earned only if the loss rose as a parabola would. A periodic or bounded
        # loss levels off, and a steep one explodes.
        growth, before = size / state.last_size, state.last_parts.sum()
        exploded = response > most * growth**2 * (before + error)
        expected = growth * jnp.maximum(before, constants.VISIBLE * error)
        levelled = response < constants.LEVELLED * expected
        # What a shorter reach does not lessen, or ends at once, is a jump or unseen noise.
        inert = (growth < 1 / most**2) & ~failed & (before < failed_value(values) / 4)
        inert &= (response > before * growth**constants.FOLLOWING) | (response == 0)
        is_earned = (size <= state.earned) | ((growth > 1) & ~(failed | exploded | levelled))
        is_earned &= ~inert
        refused = (growth > 1) & (
            failed | exploded | (levelled & (before > constants.CLEAR * error))
        )
        earned = jnp.where(is_earned, size, state.earned)
        ceiling = jnp.where(refused, earned, state.ceiling)

        # A direction can be level by chance, so all must agree to shrink.
        steepest = jnp.abs(odd).max()
        is_telling = self.pairs > 1 or not 1 < state.x.size <= constants.OFTEN_LEVEL
        boldest = constants.SURVEY_SHRINKAGE if is_telling else 1
        least = jnp.clip(constants.BALANCE * steepest / (rise + error), boldest, 1)
        # From a symmetric start all can be level, exactly or nearly, so shrinking is soon undone.
        is_symmetric = steepest <= 16 * (rounding(rise) + rounding(baseline.value))
        balanced = constants.BALANCE * (slope + error) / (rise + error)
        factor = jnp.maximum(balanced, jnp.where(is_symmetric, 1, least))
        back = jnp.sqrt(state.first_size / size)
        factor = jnp.minimum(factor, jnp.maximum(most, back))
        factor = jnp.where(is_earned & (response > constants.CLEAR * error), factor, most)
        factor = jnp.where(failed & is_earned, 1 / most, factor)
        chosen = jnp.minimum(size * factor, ceiling)
        chosen = jnp.where(inert, earned, chosen)
        last = jnp.clip(chosen, earned / most, earned * jnp.where(back > most, back, 1))
        chosen = jnp.where(k + 1 < self.steps, chosen, last)
        is_now = (jnp.arange(constants.MOST_ROUNDS) == k)[:, None]
        return state._replace(
            baseline=baseline,
            size=chosen,
            earned=earned,
            ceiling=ceiling,
            last_size=size,
            last_bits=self._bits(key, state),
            last_parts=jnp.stack([slope, rise]),
            sizes=jnp.where(is_now & finite, size, state.sizes),
            odd=jnp.where(is_now & finite, odd, state.odd),
            even=jnp.where(is_now & finite, even, state.even),
        )

    def report(self, state: DirectionState) -> Settings:
        noise, error, size = state.baseline.noise.deviation, state.baseline.error, state.size
        slope, rise, spread = _pooled(state)
        # Noise may call for wider probes, if the reach ended at bounds or on a straight slope.
        is_hemmed_in = 2 * size >= _ceiling(state.x, state.scales, self.space)
        is_hemmed_in &= jnp.isfinite(self.space.room(state.x)).any()
        is_straight = slope > constants.BALANCE * rise
        narrowest, widest = constants.PROBE_RANGE
        wanted = jnp.sqrt(constants.PROBE_CONTRAST * error / jnp.maximum(rise, error))
        c = size * jnp.clip(wanted, narrowest, jnp.where(is_hemmed_in | is_straight, widest, 1))
        if self.space.integer is not None:  # Half a step of the grid would drown narrower probes.
            halves = self.space.resolvable(state.x, 0 * state.x, grid=0.5) / state.scales
            c = jnp.maximum(c, jnp.minimum(halves.max(), size))
        # Where the loss hardly curves, its slope limits the first steps instead.
        rise = jnp.maximum(jnp.maximum(rise, constants.SLOPE_AS_RISE * slope), error)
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


def _ceiling(x: jax.Array, scales: jax.Array, space: Space) -> jax.Array:
    return median(widest_within(x, usual_width(x, space), space) / scales)


def _pooled(state: DirectionState) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The typical odd and even part at the last reach, and the even part's spread."""
    sizes = state.sizes.ravel()
    ratio = state.size / jnp.where(sizes > 0, sizes, state.size)
    distance = jnp.where(sizes > 0, jnp.abs(jnp.log2(ratio)), jnp.inf)
    near = (sizes > 0) & (distance <= distance.min() + 1)
    ratio = jnp.where(near, ratio, 0)
    parts = jnp.abs(jnp.stack([state.odd.ravel() * ratio, state.even.ravel() * ratio * ratio]))
    # In units of the second largest, so that one wild value is cut and squares do not overflow.
    ordered = jnp.sort(parts, axis=1)
    unit = jnp.where(near.sum() > 1, ordered[:, -2], ordered[:, -1]) + state.baseline.error
    parts = jnp.minimum(parts / unit[:, None], constants.OUTLIER)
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
        rounds = min(max(allowed // (2 * pairs + 2 + task.repeats), 2 if allowed else 1), rounds)
    return DirectionSurvey(rounds, task.space, pairs, c, scales)
