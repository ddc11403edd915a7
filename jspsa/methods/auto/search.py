"""An iteration of the default method: pairs of probes, their centre, and a spare measurement."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._structs import choose, static, struct
from jspsa.constraints import Space
from jspsa.estimators.hessian import product
from jspsa.methods import constants
from jspsa.methods.auto.distribution import Weights, draw_directions
from jspsa.methods.auto.reading import Reading, read
from jspsa.methods.auto.state import Attempt, SearchState
from jspsa.methods.auto.trust import advised, judged
from jspsa.methods.base import Phase, Settings
from jspsa.methods.calibration.units import usual_width, widest_within
from jspsa.methods.noise import Noise, rounding


@struct
class Search(Phase):
    steps: int
    space: Space
    pairs: int = static()
    crn: bool = static()

    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.pairs + 2 + self.crn

    def init(self, x: jax.Array, settings: Settings) -> SearchState:
        scales, zero = settings["scales"], jnp.zeros((), x.dtype)
        widths = self.space.resolvable(x, settings["reach"] * scales, constants.GRID_WIDTH)
        attempt = Attempt.first(x, widths, self.num_points)
        return SearchState(
            attempt=attempt,
            start=x,
            scales=scales,
            first_widths=widths,
            restarts=zero,
            noise=Noise.of(settings["noise"], 2),
            exact=settings["noise"] == 0,
            best=attempt.base,
            average=x,
            probe=attempt.base,
            slope=zero,
        )

    def _points(self, directions: jax.Array, k: jax.Array, state: SearchState) -> jax.Array:
        attempt = state.attempt
        center, offsets = attempt.center[None], attempt.distribution.offsets(directions)
        again = state.repeated(self.crn, attempt.base._replace(x=attempt.center)).x
        spare = jnp.where(state.repeats(k), again, attempt.candidate)
        link = [attempt.base.x[None]] * self.crn
        return jnp.concatenate([center + offsets, center - offsets, center, spare[None], *link])

    def ask(self, key: jax.Array, k: jax.Array, state: SearchState) -> jax.Array:
        center = state.attempt.center
        points = self._points(draw_directions(key, self.pairs, center), k, state)
        if not self.space.probe_outside:
            return points
        # A minimum on the boundary is only found if the probes keep to it.
        is_free = (self.space.project(center) == center)[None]
        return jnp.where(is_free, points, jax.vmap(self.space.project)(points))

    def tell(
        self, key: jax.Array, k: jax.Array, state: SearchState, values: jax.Array
    ) -> SearchState:
        directions = draw_directions(key, self.pairs, state.start)
        state, reading = read(state, k, self._points(directions, k, state), values, self.crn)
        progress = (k / self.steps).astype(values.dtype)
        attempt, growth = self._stepped(state.attempt, reading, directions, progress)
        attempt, growth, model_error = judged(attempt, reading, growth)
        size = jnp.exp(jnp.mean(jnp.log(attempt.distribution.widths / state.first_widths)))
        # Under common random numbers, wider probes are no less noisy.
        model_error = None if self.crn else model_error
        floor = attempt.floor.observe(reading.signal, reading.noise, reading.higher, model_error)
        floor, factor = floor.resize(growth, reading.signal, reading.noise, size, self.crn)
        attempt = self._limited(state, attempt._replace(floor=floor), factor, progress)
        attempt = self._leashed(advised(attempt, reading, self.crn))

        settled = jnp.where(attempt.promise > 0, attempt.base.x, attempt.center)
        share = jnp.clip(self.steps / 1000, *constants.AVERAGED_SHARE)
        count = jnp.maximum(k + 1 - (1 - share) * self.steps, 1)
        weight = jnp.maximum(1 / count, 1 - 1.5 * floor.noisy).astype(values.dtype)
        average = state.average + weight * (settled - state.average)
        return self._restarted(state._replace(attempt=attempt, average=average), reading, size)

    def _stepped(
        self, attempt: Attempt, reading: Reading, directions: jax.Array, progress: jax.Array
    ) -> tuple[Attempt, jax.Array]:
        """The step that needs no model, and the logarithm of the growth that it asks for."""
        weights, floor, old = Weights.of(self.pairs), attempt.floor, attempt.distribution
        pulls, merits = weights.by_pair(reading.probes)
        # Under noise, ranks alone would find the least typical loss, and not the least mean.
        by_values = -math.sqrt(weights.step_variance / self.pairs) * reading.slopes
        mixed = pulls + floor.noisy * (1.0 if self.crn else constants.VALUES) * (by_values - pulls)
        step, move = product(jnp.stack([pulls, mixed]), directions)
        length = jnp.sqrt(jnp.mean(move**2) / weights.step_variance)
        move /= jnp.maximum(length / constants.LONGEST_MOVE, 1)
        annealed = floor.noisy * jnp.maximum(1 - (1 - progress) / constants.ANNEALED_SHARE, 0)
        move = floor.gain * (1 - annealed) * old.offsets(move)
        center = self._leashed(attempt._replace(center=attempt.center + move)).center
        if self.space.lower is not None or self.space.projection is not None:
            # Pressing on the boundary is no sign that longer steps are needed.
            moves = jnp.stack([center - attempt.center, move]) / old.widths[None]
            made, wanted = jnp.sum(moves**2, axis=1) + jnp.finfo(move.dtype).tiny
            step *= jnp.sqrt(jnp.minimum(made / wanted, 1))
        distribution, growth = old.learn(weights, directions, step, merits)
        overshoot = jnp.clip(jnp.log(constants.OVERSHOOT * reading.balance), -3, 0)
        growth += constants.OVERSHOOT_RATE * overshoot
        growth *= 1 - constants.NOISY_DAMPING * floor.noisy
        return attempt._replace(center=center, distribution=distribution), growth

    def _limited(
        self, state: SearchState, attempt: Attempt, factor: jax.Array, progress: jax.Array
    ) -> Attempt:
        """Scale the widths, within what the parameters can resolve and the search has earned."""
        space, center = self.space, attempt.center
        widest = jnp.maximum(constants.WIDEST * state.first_widths, jnp.abs(center - state.start))
        widest = jnp.minimum(widest, widest_within(center, usual_width(state.start, space), space))
        widths = jnp.minimum(attempt.distribution.widths * factor, widest)
        widths = space.resolvable(center, widths, constants.GRID_WIDTH)
        if space.integer is not None:
            # Rounding is a noise of its own to the other parameters, until the integers are held.
            is_early = progress <= constants.GRID_HOLD
            least = constants.MIXED_WIDTH * state.first_widths * is_early
            widths = jnp.where(space.integer, widths, jnp.maximum(widths, least))
            held = space.integer & ~space.integer.all() & ~is_early
            chosen = space.snap(jnp.where(state.exact, state.best.x, state.average))
            widths = jnp.where(held, constants.GRID_WIDTH / 10, widths)
            center = jnp.where(held, chosen, center)
        distribution = attempt.distribution._replace(widths=widths)
        return self._leashed(attempt._replace(center=center, distribution=distribution))

    def _leashed(self, attempt: Attempt) -> Attempt:
        """The centre may lie a width outside the feasible set, so that probes meet its boundary."""
        inside, leash = self.space.project(attempt.center), attempt.distribution.widths
        return attempt._replace(center=inside + jnp.clip(attempt.center - inside, -leash, leash))

    def _restarted(self, state: SearchState, reading: Reading, size: jax.Array) -> SearchState:
        center, widths = state.attempt.center, state.attempt.distribution.widths
        is_level = reading.signal <= 16 * rounding(reading.center.value)
        is_finest = (widths <= 2 * self.space.resolvable(center, 0 * widths, 0.0)).all()
        converged = state.exact & (size < constants.RESTART_BELOW) & (is_level | is_finest)
        growth = constants.RESTART_GROWTH ** jnp.minimum(state.restarts + 1, 3)
        fresh = Attempt.first(state.start, growth * state.first_widths, self.num_points)
        attempt = choose(converged, fresh, state.attempt)
        return state._replace(attempt=attempt, restarts=state.restarts + converged)

    def answer(self, state: SearchState) -> jax.Array:
        # Noise that shows only after a restart does not undo what the first attempt found.
        is_kept = (state.restarts > 0) & (state.best.value < state.attempt.base.value)
        return self.space.project(jnp.where(state.exact | is_kept, state.best.x, state.average))

    def report(self, state: SearchState) -> Settings:
        widths = state.attempt.distribution.widths
        return {
            "noise": state.noise.deviation,
            "probe_size": widths,
            "c": jnp.exp(jnp.mean(jnp.log(widths / state.scales))),
            "gain": state.attempt.floor.gain,
            "restarts": state.restarts,
        }
