"""The survey along each axis, which finds the parameters' units relative to one another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import struct
from jspsa.methods import constants
from jspsa.methods.base import Settings, Task
from jspsa.methods.calibration.survey import Baseline, Survey
from jspsa.methods.calibration.units import cautious_width, usual_width, widest_within
from jspsa.methods.noise import Noise, median


class AxisState(NamedTuple):
    x: jax.Array
    baseline: Baseline
    reach: jax.Array
    #: The logarithms of the reaches that the last three rounds chose.
    choices: jax.Array
    gradient: jax.Array
    #: Of the last round that was believed: each axis's reach, and its response; 0 if it had none.
    last_reach: jax.Array
    last_response: jax.Array
    #: Whether an axis's response has ever failed to follow its reach.
    inert: jax.Array


@struct
class AxisSurvey(Survey):
    """Moves each axis's reach to where the loss responds as much as along the others."""

    def init(self, x: jax.Array, settings: Settings) -> AxisState:
        reach, zero = cautious_width(x, self.space), jnp.zeros((), x.dtype)
        choices = jnp.stack([jnp.log(reach)] * 3)
        baseline = Baseline(zero, Noise.of(zero, 0))
        return AxisState(x, baseline, reach, choices, 0 * x, reach, 0 * x, jnp.zeros(x.shape, bool))

    def direction(self, key: jax.Array, state: AxisState, pair: jax.Array) -> jax.Array:
        return jax.nn.one_hot(pair, self.pairs, dtype=state.x.dtype)

    def tell(self, key: jax.Array, k: jax.Array, state: AxisState, values: jax.Array) -> AxisState:
        baseline, slope, even, finite = self.read(k, state.baseline, values)
        odd, even, error = jnp.abs(slope), jnp.abs(even), baseline.error
        reach, usual = state.reach, usual_width(state.x, self.space)
        response = jnp.maximum(jnp.maximum(even, constants.ODD_WEIGHT * odd), error)
        change = jnp.log(reach / state.last_reach)
        before = jnp.maximum(state.last_response, error)
        seen = jnp.maximum(even, odd) > constants.VISIBLE * error
        level = jnp.exp(median(jnp.log(response), finite & seen))
        level = jnp.maximum(jnp.where((finite & seen).any(), level, 0), constants.CLEAR * error)
        # A start that is small by chance is outgrown with two rounds to spare.
        rounds = jnp.maximum(self.steps - k - 2, 1).astype(reach.dtype)
        catch_up = jnp.maximum(usual / reach, 1) ** (1 / rounds)
        linear = 2 * odd / (constants.LINEAR * (even + error))
        least = jnp.where(seen, jnp.where(linear > 2, jnp.minimum(catch_up, linear), 0), catch_up)
        most = constants.AXIS_GROWTH * jnp.where(seen, 1, jnp.minimum(usual / reach, 1))
        factor = jnp.minimum(jnp.sqrt(level / response), most)
        factor = jnp.maximum(factor, jnp.maximum(least, constants.SURVEY_SHRINKAGE))
        factor = jnp.where(finite, factor, constants.SURVEY_SHRINKAGE**0.5)
        # A response that does not follow the reach, as at a jump or over a period, sets no unit.
        followed = jnp.log(response) - jnp.log(before)
        inert = finite & (state.last_response > 0) & (jnp.abs(change) > 0.5)
        inert &= followed * change < constants.FOLLOWING * change**2
        chosen = jnp.where(inert, state.last_reach, reach * factor)
        # A pair may have failed by a crash. That is likely if the axis has been measured before,
        # and only after two failures from the start is the reach taken to be far too long.
        was_measured = state.gradient != 0
        is_excused = ~finite & (was_measured | (k == 0))
        fallback = jnp.where(was_measured, jnp.minimum(reach, state.last_reach), reach / 2)
        chosen = jnp.where(is_excused, fallback, chosen)
        chosen = jnp.minimum(chosen, widest_within(state.x, usual, self.space))
        chosen = self.space.resolvable(state.x, chosen, grid=1.0)
        choices = jnp.concatenate([jnp.log(chosen)[None], state.choices[:-1]])
        choices = jnp.where(inert[None], choices[:1], choices)
        gradient = jnp.where(finite, slope / reach, state.gradient)
        is_kept = inert | is_excused
        last = (
            jnp.where(is_kept, state.last_reach, reach),
            jnp.where(is_kept, state.last_response, jnp.where(finite & seen, response, 0)),
        )
        return AxisState(state.x, baseline, chosen, choices, gradient, *last, state.inert | inert)

    def report(self, state: AxisState) -> Settings:
        measured = median(state.choices.T)
        middle = median(measured)
        apart = measured - middle
        # James and Stein's shrinkage: differences that chance explains are dropped.
        variance = jnp.maximum(jnp.mean(apart**2), (apart / 2) ** 2)
        inert = state.inert.mean(dtype=apart.dtype)  # Such axes show that responses mislead here.
        chance = (constants.CHANCE_SPREAD + constants.INERT_SPREAD * inert) ** 2
        pooled = middle + apart * (1 - chance / jnp.maximum(variance, chance))
        # One axis at a time says little about how far all can move together.
        excess = jnp.maximum(median(pooled - jnp.log(usual_width(state.x, self.space))), 0)
        scales = jnp.exp(pooled - excess)
        return {
            "noise": state.baseline.noise.deviation,
            "scales": scales,
            "gradient": state.gradient * scales,
        }


def survey_axes(task: Task) -> tuple[AxisSurvey, ...]:
    """An axis survey, unless it would cost more than it repays."""
    rounds = constants.MOST_ROUNDS
    if task.budget is not None:
        rounds = min(
            rounds, int(constants.AXES_SHARE * task.budget) // max(2 * task.size + 2, task.repeats)
        )
    if rounds < constants.FEWEST_AXIS_ROUNDS or task.size > constants.MOST_AXES:
        return ()
    return (AxisSurvey(rounds, task.space, task.size),)
