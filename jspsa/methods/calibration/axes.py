"""The survey along each axis, which finds the parameters' units relative to one another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._structs import struct
from jspsa.methods import constants
from jspsa.methods.base import Settings, Task
from jspsa.methods.calibration.survey import Baseline, Survey
from jspsa.methods.calibration.units import cautious_width, usual_width
from jspsa.methods.noise import Noise, median


class AxisState(NamedTuple):
    x: jax.Array
    baseline: Baseline
    reach: jax.Array
    #: The logarithms of the reaches that the last three rounds chose.
    choices: jax.Array
    gradient: jax.Array
    #: The response that all axes should have.
    level: jax.Array


@struct
class AxisSurvey(Survey):
    """Moves each axis's reach to where the loss responds as much as along the others."""

    def init(self, x: jax.Array, settings: Settings) -> AxisState:
        reach, zero = cautious_width(x, self.space), jnp.zeros((), x.dtype)
        choices = jnp.stack([jnp.log(reach)] * 3)
        return AxisState(x, Baseline(zero, Noise.of(zero, 0)), reach, choices, 0 * x, zero)

    def direction(self, key: jax.Array, like: jax.Array, pair: jax.Array) -> jax.Array:
        return jax.nn.one_hot(pair, like.size, dtype=like.dtype)

    def tell(self, key: jax.Array, k: jax.Array, state: AxisState, values: jax.Array) -> AxisState:
        baseline, slope, even, finite = self.read(k, state.baseline, values)
        odd, even, error = jnp.abs(slope), jnp.abs(even), baseline.error
        reach, usual = state.reach, usual_width(state.x, self.space)
        response = jnp.maximum(jnp.maximum(even, constants.ODD_WEIGHT * odd), error)
        seen = jnp.maximum(even, odd) > constants.VISIBLE * error
        level = jnp.exp(median(jnp.log(response), finite & seen))
        level = jnp.maximum(jnp.where((finite & seen).any(), level, 0), 2 * error)
        # A start that is small by chance is outgrown with two rounds to spare.
        rounds = jnp.maximum(self.steps - k - 2, 1).astype(reach.dtype)
        catch_up = jnp.maximum(usual / reach, 1) ** (1 / rounds)
        linear = 2 * odd / (constants.LINEAR * (even + error))
        least = jnp.where(seen, jnp.where(linear > 2, jnp.minimum(catch_up, linear), 0), catch_up)
        most = constants.AXIS_GROWTH * jnp.where(seen, 1, jnp.minimum(usual / reach, 1))
        factor = jnp.minimum(jnp.sqrt(level / response), most)
        factor = jnp.maximum(factor, jnp.maximum(least, constants.SURVEY_SHRINKAGE))
        factor = jnp.where(finite, factor, constants.SURVEY_SHRINKAGE**0.5)
        chosen = self.space.resolvable(state.x, reach * factor, grid=1.0)
        choices = jnp.concatenate([jnp.log(chosen)[None], state.choices[:-1]])
        gradient = jnp.where(finite, slope / reach, state.gradient)
        return AxisState(state.x, baseline, chosen, choices, gradient, level)

    def report(self, state: AxisState) -> Settings:
        measured = median(state.choices.T)
        middle = median(measured)
        apart = measured - middle
        # James and Stein's shrinkage: differences that chance explains are dropped.
        variance = jnp.maximum(jnp.mean(apart**2), (apart / 2) ** 2)
        chance = constants.CHANCE_SPREAD**2
        pooled = middle + apart * (1 - chance / jnp.maximum(variance, chance))
        # One axis at a time says little about how far all can move together.
        excess = jnp.maximum(median(pooled - jnp.log(usual_width(state.x, self.space))), 0)
        scales = jnp.exp(pooled - excess)
        return {
            "start": state.x,
            "noise": state.baseline.noise.deviation,
            "scales": scales,
            "gradient": state.gradient * scales,
            "curvature": 2 * state.level * jnp.exp(2 * (pooled - excess - measured)),
        }


def survey_axes(task: Task) -> tuple[AxisSurvey, ...]:
    """An axis survey, unless it would cost more than it repays."""
    rounds = constants.MOST_ROUNDS
    if task.budget is not None:
        rounds = min(rounds, int(constants.AXES_SHARE * task.budget) // (2 * task.size + 2))
    if rounds < constants.FEWEST_AXIS_ROUNDS or task.size > constants.MOST_AXES:
        return ()
    return (AxisSurvey(rounds, task.space, task.size),)
