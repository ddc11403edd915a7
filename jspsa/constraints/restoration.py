"""The last stretch of a run with noisy constraints, which puts the answer just inside them.

A search sees the constraints at its probes, and not at its answer, and it may rank or cut their
values. So this phase measures their means at the answer itself, and moves it along their gradients
until they hold with a margin. That is Robbins and Monro's root finding, with the slope corrected by
secants whenever a measurement clearly contradicts it.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import static, struct
from jspsa.constraints.rows import mean_and_error
from jspsa.estimators.hessian import product
from jspsa.methods.base import Phase, Settings

#: The answer aims to lie this many standard errors inside each constraint.
MARGIN = 2.5
# A measurement this many standard errors from its prediction makes the earlier ones void.
_SURPRISE = 3.5
# Each step counts this much less than a whole one, so that errors of the slope fade.
_STEP_COUNT = 0.8
# To lower the loss, the answer may move this many probe lengths towards an active constraint.
_GIVEN_BACK = 2
_ROUNDING_UNITS = 32
_SWEEPS = 100


class RestorationState(NamedTuple):
    origin: jax.Array
    gradients: jax.Array
    ascents: jax.Array
    #: The point lies this far down each ascent; never less than ``least``.
    depths: jax.Array
    least: jax.Array
    #: How far a depth may change in one step.
    strides: jax.Array
    point: jax.Array
    #: The constraints' predicted means at ``point``, and the steps that this rests on.
    levels: jax.Array
    counts: jax.Array
    #: The part of ``levels`` that the last move is to have caused.
    changes: jax.Array
    #: The standard error of one step's means, and the least margin that rounding calls for.
    errors: jax.Array
    rounding: jax.Array
    #: The latest point that was measured and found feasible, if ``is_safe``.
    safe: jax.Array
    is_safe: jax.Array
    #: The means at ``origin``, and whether the last ones were better.
    first_means: jax.Array
    has_improved: jax.Array


@struct
class Restoration(Phase):
    """Measures one point ``count`` times in each step."""

    steps: int
    space: Space
    count: int = static()

    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True
    independent: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return self.count

    def init(self, x: jax.Array, settings: Settings) -> RestorationState:
        gradients, ascents = settings["constraint_gradients"], settings["constraint_ascents"]
        zeros = jnp.zeros(len(gradients), x.dtype)
        sizes = jnp.abs(x) + jnp.abs(ascents)
        if "origin" in settings:  # The user's parameters round more coarsely than these.
            sizes += jnp.abs(settings["origin"] / settings["unit"])
        if self.space.integer is not None:
            sizes *= ~self.space.integer
        rounding = _ROUNDING_UNITS * jnp.sum(jnp.abs(gradients) * self.space.resolution * sizes, 1)
        return RestorationState(
            origin=x,
            gradients=gradients,
            ascents=ascents,
            depths=zeros,
            least=jnp.where(settings["multipliers"] > 0, -_GIVEN_BACK, zeros),
            strides=zeros + 1,
            point=x,
            levels=zeros,
            counts=zeros,
            changes=zeros,
            errors=zeros,
            rounding=rounding,
            safe=x,
            is_safe=jnp.asarray(False),
            first_means=zeros,
            has_improved=jnp.asarray(False),
        )

    def ask(self, key: jax.Array, k: jax.Array, state: RestorationState) -> jax.Array:
        return jnp.broadcast_to(state.point, (self.count, state.point.size))

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: RestorationState, index: jax.Array
    ) -> jax.Array:
        return state.point

    def tell(
        self, key: jax.Array, k: jax.Array, state: RestorationState, values: jax.Array
    ) -> RestorationState:
        means, errors = (part[1:] for part in mean_and_error(values))
        is_known = jnp.isfinite(means + errors).all()
        means = jnp.where(is_known, means, state.levels)
        rate = is_known / jnp.minimum(k + 1, 6).astype(means.dtype)
        errors = jnp.hypot(jnp.sqrt(1 - rate) * state.errors, jnp.nan_to_num(errors) * rate**0.5)

        surprise = means - state.levels
        is_void = jnp.abs(surprise) > _SURPRISE * errors * jnp.sqrt(1 + 1 / (state.counts + 1e-3))
        counts = jnp.where(is_void | (state.counts == 0), 1, state.counts + _STEP_COUNT)
        levels = state.levels + surprise / counts
        has_secant = is_void & (jnp.abs(state.changes) > state.rounding)
        secant = jnp.where(has_secant, jnp.clip(1 + surprise / state.changes, 1 / 3, 3), 1)

        left = _STEP_COUNT * (self.steps - 1 - k).astype(means.dtype)
        margins = MARGIN * errors / jnp.sqrt(counts + left) + state.rounding
        holds = is_known & (levels + margins / 2 <= 0).all()
        if self.space.integer is None:  # A curved constraint is else approached from outside.
            margins += jnp.where(has_secant & (errors == 0), jnp.abs(surprise) / 2, 0)
            # The sweeps converge slowly in a sharp corner, and would end outside it.
            margins += jnp.where(errors == 0, jnp.maximum(levels, 0) / 2, 0)
        first_means = jnp.where(state.counts == 0, means, state.first_means)
        state = state._replace(
            first_means=first_means,
            has_improved=is_known & ((levels <= errors) | (levels < first_means - errors)).all(),
            gradients=secant[:, None] * state.gradients,
            levels=levels,
            counts=counts,
            errors=errors,
            safe=jnp.where(holds, state.point, state.safe),
            is_safe=holds | (state.is_safe & (state.safe != state.point).any()),
        )
        return self._moved(state, margins)

    def _moved(self, state: RestorationState, margins: jax.Array) -> RestorationState:
        """To the least depths at which the constraints are predicted to hold, or towards them."""
        lowest = jnp.maximum(state.depths - state.strides, state.least)
        highest = state.depths + state.strides
        responses = jnp.abs(product(state.gradients, state.ascents.T)).sum(axis=1)
        rates = jnp.where(responses > 0, 1 / responses, 0)

        def at(depths: jax.Array) -> tuple[jax.Array, jax.Array]:
            point = self.space.snap(
                self.space.project(state.origin - product(depths, state.ascents))
            )
            return point, product(state.gradients, point - state.point)

        def sweep(_: int, loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            depths, chosen = loop
            excesses = state.levels + at(depths)[1] + margins
            # On a grid the sweeps swing between two points, of which one is feasible.
            chosen = jnp.where((excesses <= 0).all(), depths, chosen)
            return jnp.clip(depths + rates * excesses, lowest, highest), chosen

        depths, chosen = jax.lax.fori_loop(0, _SWEEPS, sweep, (state.depths, jnp.nan * lowest))
        if self.space.integer is not None:
            depths = jnp.where(jnp.isnan(chosen), depths, chosen)
        point, changes = at(depths)
        return state._replace(
            depths=depths,
            strides=jnp.where(depths == highest, 2, 1) * state.strides,
            point=point,
            levels=state.levels + changes,
            changes=changes,
        )

    def answer(self, state: RestorationState) -> jax.Array:
        otherwise = jnp.where(state.has_improved, state.point, state.origin)
        return jnp.where(state.is_safe, state.safe, otherwise)

    def report(self, state: RestorationState) -> Settings:
        return {"constraint_noise": state.errors * self.count**0.5}
