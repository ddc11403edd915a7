"""An iteration of the default method: pairs of probes, their centre, and a spare measurement."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import choose, static, struct
from jspsa.estimators.hessian import product
from jspsa.methods import constants
from jspsa.methods.auto.averaging import Batches
from jspsa.methods.auto.distribution import Weights, draw_directions
from jspsa.methods.auto.late import merged, rewound
from jspsa.methods.auto.model import Memory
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
    compiles_slowly: ClassVar[bool] = True
    overlaps: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.pairs + 2 + self.crn

    def init(self, x: jax.Array, settings: Settings) -> SearchState:
        scales, zero = settings["scales"], jnp.zeros((), x.dtype)
        # The survey sees only the start, so a long reach is believed only in part.
        reach = jnp.minimum(settings["reach"], jnp.sqrt(settings["reach"]))
        if self.crn:  # One sample can be far rougher than the mean, so a short one is doubted too.
            reach = jnp.maximum(reach, jnp.minimum(constants.ROUGHER_SAMPLE * reach, 1))
        widths = jnp.minimum(
            reach * scales, widest_within(x, usual_width(x, self.space), self.space)
        )
        widths = self.space.resolvable(x, widths, constants.GRID_WIDTH)
        memory = Memory.empty(x, self.num_points) if x.size <= constants.MOST_MODELLED else None
        attempt = self._attempt(x, widths, memory)
        return SearchState(
            attempt=attempt,
            start=x,
            scales=scales,
            first_widths=widths,
            restarts=zero,
            noise=Noise.of(settings["noise"], 0 if self.crn else 2),
            exact=settings["noise"] == 0,
            best=attempt.base,
            batches=Batches.empty(x),
            average=x,
            probe=attempt.base,
            slope=zero,
        )

    def _attempt(self, x: jax.Array, widths: jax.Array, memory: Memory | None) -> Attempt:
        """It begins far enough inside the bounds for both probes of a pair to count."""
        center, _ = self.space.make_room(x, widths)
        return Attempt.first(x, widths, memory)._replace(center=center)

    def _middle(self, attempt: Attempt) -> jax.Array:
        """Where the probes are centred. Wide ones that a bound cuts would push towards it."""
        if not self.space.probe_outside:
            return attempt.center
        is_noisy = attempt.floor.noisy > 0.5
        return jnp.where(is_noisy, self.space.project(attempt.center), attempt.center)

    def _points(self, directions: jax.Array, k: jax.Array, state: SearchState) -> jax.Array:
        attempt = state.attempt
        center, offsets = self._middle(attempt)[None], attempt.distribution.offsets(directions)
        again = state.repeated(self.crn, attempt.base._replace(x=center[0] + offsets[0])).x
        spare = jnp.where(state.repeats(k), again, attempt.candidate)
        link = [attempt.base.x[None]] * self.crn
        return jnp.concatenate([center + offsets, center - offsets, center, spare[None], *link])

    def ask(self, key: jax.Array, k: jax.Array, state: SearchState) -> jax.Array:
        center = self._middle(state.attempt)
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
        elapsed = (k / self.steps).astype(values.dtype)
        attempt, growth = self._stepped(state, reading, directions, k)
        attempt, growth = judged(attempt, reading, growth)
        # A search that has gone far has earned probes in proportion.
        travelled = jnp.abs(attempt.center - state.start)
        unit = jnp.maximum(state.first_widths, travelled / constants.WIDEST)
        size = jnp.exp(jnp.mean(jnp.log(attempt.distribution.widths / unit)))
        signal, noise = reading.signal, reading.noise
        floor = attempt.floor.observe(signal, noise, reading.higher)
        progress = attempt.progress.observe(reading.level, signal)
        growth = progress.earned(growth, floor, elapsed)
        floor, factor = floor.resize(growth, signal, noise, size, self.pairs, self.crn)
        widths = jnp.minimum(attempt.distribution.widths * factor, constants.WIDEST * unit)
        attempt = attempt._replace(floor=floor, progress=progress)
        attempt = self._limited(state, attempt, widths, elapsed)
        attempt = self._leashed(advised(attempt, reading, self.crn, k))
        state = _averaged(state._replace(attempt=attempt), elapsed)
        return self._restarted(state, reading)

    def tell_late(
        self,
        key: jax.Array,
        k: jax.Array,
        asked: SearchState,
        state: SearchState,
        values: jax.Array,
    ) -> SearchState:
        new = merged(state, asked, self.tell(key, k, rewound(state, asked), values))
        # The average is of the centres that the search took, which scatter less than those told.
        return _averaged(new._replace(batches=state.batches), (k / self.steps).astype(values.dtype))

    def _stepped(
        self, state: SearchState, reading: Reading, directions: jax.Array, k: jax.Array
    ) -> tuple[Attempt, jax.Array]:
        """The step that needs no model, and the logarithm of the growth that it asks for."""
        attempt = state.attempt
        weights, floor, old = Weights.of(self.pairs), attempt.floor, attempt.distribution
        pulls, merits, by_ranks = weights.by_pair(reading.probes)
        # Under noise, ranks alone would find the least typical loss, and not the least mean.
        by_values = -math.sqrt(weights.step_variance / self.pairs) * reading.slopes
        youth = jnp.minimum(constants.YOUNG_PAIRS / ((k + 1) * self.pairs), 1).astype(pulls.dtype)
        ranked = 0.0 if self.crn else constants.RANKED_SHARE * youth**3
        under_noise = by_values + ranked * (by_ranks - by_values)
        share = jnp.maximum(floor.noisy, constants.VALUES_SHARE)
        step = product(pulls + share * (under_noise - pulls), directions)
        if self.crn:  # Pairs along one line agree, which is no evidence when they share a sample.
            step *= math.sqrt(min(step.size / self.pairs, 1))
        move = floor.gain * old.offsets(step)
        center = self._leashed(attempt._replace(center=attempt.center + move)).center
        if self.space.lower is not None or self.space.projection is not None:
            # Pressing on the boundary is no sign that longer steps are needed.
            moves = jnp.stack([center - attempt.center, move]) / old.widths[None]
            made, wanted = jnp.sum(moves**2, axis=1) + jnp.finfo(move.dtype).tiny
            step *= jnp.sqrt(jnp.minimum(made / wanted, 1))
        distribution, growth = old.learn(weights, directions, step, merits)
        distribution = distribution.rounded(weights, state.first_widths, floor.noisy**2)
        overshoot = jnp.clip(jnp.log(constants.BALANCE * reading.balance), -3, 0)
        growth += constants.RATE * overshoot
        growth *= 1 - constants.NOISY_DAMPING * floor.noisy
        return attempt._replace(center=center, distribution=distribution), growth

    def _limited(
        self, state: SearchState, attempt: Attempt, widths: jax.Array, elapsed: jax.Array
    ) -> Attempt:
        """Take ``widths``, within what the parameters can resolve and the bounds allow."""
        space, center = self.space, attempt.center
        widths = jnp.minimum(widths, widest_within(center, usual_width(state.start, space), space))
        widths = space.resolvable(center, widths, constants.GRID_WIDTH)
        if space.integer is not None:
            # Rounding is a noise of its own to the other parameters, until the integers are held.
            held = space.integer & ~space.integer.all() & (elapsed > constants.GRID_HOLD)
            chosen = space.snap(jnp.where(state.exact, state.best.x, state.average))
            widths = jnp.where(held, space.cell(center) * constants.GRID_WIDTH**2, widths)
            center = jnp.where(held, chosen, center)
        distribution = attempt.distribution._replace(widths=widths)
        return self._leashed(attempt._replace(center=center, distribution=distribution))

    def _leashed(self, attempt: Attempt) -> Attempt:
        """The centre may lie a width outside the feasible set, so that probes meet its boundary."""
        inside, leash = self.space.project(attempt.center), attempt.distribution.widths
        beyond = attempt.center - inside
        if self.space.projection is None:
            return attempt._replace(center=inside + jnp.clip(beyond, -leash, leash))
        # Shortened as a whole, since turning it would move its projection along the boundary.
        lengths = jnp.sqrt(jnp.mean(beyond**2) / jnp.mean(leash**2))
        return attempt._replace(center=inside + beyond / jnp.maximum(lengths, 1))

    def _restarted(self, state: SearchState, reading: Reading) -> SearchState:
        center, widths = state.attempt.center, state.attempt.distribution.widths
        is_level = reading.signal <= 16 * rounding(reading.center.value)
        is_finest = (widths <= 2 * self.space.resolvable(center, 0 * widths, 0.0)).all()
        # Level probes that have grown are still looking for the edge of a plateau.
        has_shrunk = (widths < state.first_widths).all()
        converged = state.exact & has_shrunk & (is_level | is_finest)
        growth = constants.SURVEY_GROWTH ** jnp.minimum(state.restarts + 1, 3)
        wider = growth * jnp.maximum(state.first_widths, state.scales)
        # A probe found a well, and the centre is still on the plateau round it.
        is_stranded = state.exact & (state.restarts == 0) & (reading.signal == 0)
        is_stranded &= state.best.value < reading.center.value
        x, widths = choose(converged, (state.start, wider), (state.best.x, state.first_widths))
        memory = state.attempt.memory and state.attempt.memory.forgotten()
        attempt = choose(converged | is_stranded, self._attempt(x, widths, memory), state.attempt)
        return state._replace(attempt=attempt, restarts=state.restarts + converged)

    def answer(self, state: SearchState) -> jax.Array:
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
            "lowest": self.space.project(state.best.x),
        }


def _averaged(state: SearchState, elapsed: jax.Array) -> SearchState:
    attempt = state.attempt
    # A centre that the model chose has not been measured yet.
    x = jnp.where(attempt.promise > 0, attempt.base.x, attempt.center)
    kept = jnp.minimum(attempt.floor.noisy / constants.MOSTLY_NOISY, 1)
    batches = state.batches.add(x, elapsed, kept)
    apart = batches.means - x[None]
    if attempt.memory is None:
        apart /= attempt.distribution.widths[None] * math.sqrt(x.size)
    else:
        apart = product(apart, attempt.memory.model.whiten)
    return state._replace(batches=batches, average=batches.settled_mean(x, apart))
