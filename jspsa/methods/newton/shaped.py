"""The default Newton iteration, whose probes take the shape of the Hessian estimate.

A one-direction gradient carries the error of the stiff directions into the flat ones, where the
inverse Hessian would magnify it. So the probes are drawn in a basis in which the loss curves
equally every way, and the Hessian is estimated in that basis too, which keeps it well conditioned.
Between two blocks of iterations is a rest: one that measures the noise, checks that the block did
not raise the loss, and reshapes the probes.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import static, struct
from jspsa.estimators.hessian import Directions, curvature_of, product
from jspsa.methods.base import Cycle, Settings
from jspsa.methods.newton import linalg, shaping, walls
from jspsa.methods.newton.model import Model, Totals
from jspsa.methods.newton.phase import NewtonPhase
from jspsa.methods.newton.recursions import Observation, Stable
from jspsa.methods.noise import failed_share

# The longest automatic step, in probe lengths.
_LONGEST_STEP = 10.0
# A measured curvature above this many times the model's shortens the step at once.
_SURPRISE = 3.0
# A measured curvature is cut to this many times the model's, so that no outlier ruins the estimate.
_OUTLIER = 20.0
# The blocks double in length after each run of this many, as the estimate changes more slowly.
_BLOCKS_PER_LENGTH = 24


class AdaptiveState(NamedTuple):
    x: jax.Array
    #: The last iterate whose probes were all finite, and the factor that draws them in since.
    safe: jax.Array
    caution: jax.Array
    model: Model
    totals: Totals

    def plain_hessian(self) -> jax.Array:
        return self.model.plain_hessian()


@struct
class AdaptiveNewton(NewtonPhase):
    """Newton steps with the probes' shape and size adapted."""

    recursion: Stable
    #: The length of the first blocks, and how many times it doubles.
    period: int
    doublings: int
    may_rest: bool = static(default=True)

    handles_nonfinite: ClassVar[bool] = True

    def init(self, x: jax.Array, settings: Settings) -> AdaptiveState:
        model = shaping.first_model(self, self.recursion, x, settings)
        return AdaptiveState(x, x, jnp.ones((), x.dtype), model, Totals.empty(x))

    def special_iterations(self) -> Cycle:
        return Cycle(self.period, 0, dataclasses.replace(self, may_rest=False))

    def _rests(self, k: jax.Array) -> jax.Array:
        if not self.may_rest:
            return jnp.asarray(False)
        doublings = jnp.minimum(k // (_BLOCKS_PER_LENGTH * self.period), self.doublings)
        return k % (self.period << doublings) == 0

    def _layout(
        self, key: jax.Array, k: jax.Array, state: AdaptiveState
    ) -> tuple[Directions, jax.Array, jax.Array, jax.Array]:
        """The directions, then the factor, centre and offsets of ``centre + factor offsets``."""
        model = state.model
        if self.a is None:
            directions = self.estimator.draw_in_step(k, key, state.x)
        else:
            directions = self.estimator.draw(key, state.x)
        u = product(model.basis, directions.u)
        v = u if directions.v is directions.u else product(model.basis, directions.v)
        offsets = self.estimator.centered_offsets(u, v)
        factor = jnp.where(self._rests(k), 0, state.caution * self.estimator.variance**-0.5)
        if model.walls is None:
            return directions, factor, state.x, offsets
        return directions, *walls.fit_offsets(self.space, model.walls, state.x, offsets, factor)

    def ask(self, key: jax.Array, k: jax.Array, state: AdaptiveState) -> jax.Array:
        _, factor, center, offsets = self._layout(key, k, state)
        is_last = jnp.arange(self.num_points)[:, None] == self.num_points - 1
        return jnp.where(self._rests(k) & is_last, state.model.anchor, center + factor * offsets)

    def tell(
        self, key: jax.Array, k: jax.Array, state: AdaptiveState, values: jax.Array
    ) -> AdaptiveState:
        resting, finite = (
            self._rests(k),
            jnp.isfinite((values - values[0]) / state.model.level).all(),
        )
        step, model, totals = self._learn(key, k, state, values, finite & ~resting)
        # Values so far apart that their differences overflow are as bad as none.
        retreat = jnp.where(finite | ~jnp.isfinite(values).all(), failed_share(values), 1)
        x = jnp.where(retreat < 1, state.x + retreat * (state.safe - state.x), state.safe)

        def rest() -> tuple[jax.Array, Model, Totals]:
            escape, renewed = shaping.reshape(self, self.recursion, k, x, model, totals, values)
            return escape, renewed, Totals.empty(x)

        if self.may_rest:
            step, model, totals = jax.lax.cond(resting, rest, lambda: (step, model, totals))
        caution = jnp.clip(state.caution * jnp.where(finite, 1.3, 1 - 0.3 * retreat), 0.01, 1)
        return AdaptiveState(
            self.moved(x, step), jnp.where(finite, x, state.safe), caution, model, totals
        )

    def _learn(
        self, key: jax.Array, k: jax.Array, state: AdaptiveState, values: jax.Array, use: jax.Array
    ) -> tuple[jax.Array, Model, Totals]:
        """The step, and what the probes teach. Without ``use``, no step and nothing new."""
        estimator, model, x = self.estimator, state.model, state.x
        drawn, factor, center, _ = self._layout(key, k, state)
        factor = jnp.where(use, factor, 0)
        values = jnp.where(use, (values - values[0]) / model.level, 0)
        measured = estimator.curvature(values)
        expected = factor**2 * curvature_of(model.hessian, drawn)
        # The recursion sees directions of the estimator's own variance, less any shortening.
        share = factor * estimator.variance**0.5
        usual = model.trace + x.size
        believed = jnp.clip(measured, -_OUTLIER * usual, _OUTLIER * usual)
        seen = Observation(estimator, drawn, believed * estimator.variance, k, 1.0, share)
        hessian, memory = self.recursion.update(model.hessian, model.memory, seen, None)
        memory = jax.tree.map(lambda new, old: jnp.where(use, new, old), memory, model.memory)

        u = factor * drawn.u
        slope = estimator.centered_slope(values)
        if model.walls is not None:
            slope -= product(u, model.walls.pull + product(model.walls.coupling, center - x))
        steepest = _LONGEST_STEP * 2 * model.trace
        surprise = jnp.abs(measured) / (_SURPRISE * usual)
        trusted = jnp.clip(slope, -steepest, steepest) / jnp.maximum(surprise, 1)
        step = -trusted * product(model.gain, u)
        if model.walls is None:
            step = self.sized(k, step)
        else:
            step = self.sized(k, model.walls.boost * step + use * model.walls.drift)
            step = walls.stop_at_wall(self.space, model.walls, x, step)
        residual = jnp.abs(measured - expected)
        new = Totals(use, share**2, jnp.abs(slope), jnp.abs(measured), residual, trusted * u)
        return step, model._replace(hessian=hessian, memory=memory), state.totals.plus(new)

    def report(self, state: AdaptiveState) -> Settings:
        model = state.model
        hessian, sizes = model.plain_hessian(), linalg.lengths(model.basis)
        if model.walls is not None:
            free = walls.movable(self.space)
            hessian, sizes = jnp.where(free[:, None] & free, hessian, 0), jnp.where(free, sizes, 0)
        found = {"hessian": hessian, "noise": model.noise, "probe_sizes": sizes}
        if self.a is None:
            found["step_size"] = 1 / (model.clock + 2 * model.trace)
        return found
