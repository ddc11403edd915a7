"""One iteration of the default method: pairs of probes, their centre, and one or two more points."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._structs import choose, static, struct
from jspsa.constraints import Space
from jspsa.estimators.hessian import product
from jspsa.methods import constants
from jspsa.methods.auto.distribution import Distribution, Weights, draw_directions
from jspsa.methods.auto.floor import Floor
from jspsa.methods.auto.model import Memory, refit
from jspsa.methods.base import Phase, Settings
from jspsa.methods.calibration.units import usual_width, widest_within
from jspsa.methods.noise import Noise, failed_value, median, odd_and_even, rounding, tamed

# While the model has a point to try, only one iteration in this many repeats a measurement.
_REPEAT_EVERY = 3


class Measured(NamedTuple):
    x: jax.Array
    value: jax.Array


class Attempt(NamedTuple):
    """What a restart begins afresh."""

    center: jax.Array
    distribution: Distribution
    floor: Floor
    memory: Memory | None
    #: The last centre that held.
    base: Measured
    #: If the model chose the centre: the decrease that it promised, else 0; and the step's length.
    promise: jax.Array
    length: jax.Array
    #: Another point of the model's to measure, if ``has_candidate``.
    candidate: jax.Array
    has_candidate: jax.Array


class SearchState(NamedTuple):
    attempt: Attempt
    start: jax.Array
    scales: jax.Array
    first_widths: jax.Array
    restarts: jax.Array
    noise: Noise
    #: Whether repeated measurements have always agreed. Only then is ``best`` kept.
    exact: jax.Array
    best: Measured
    average: jax.Array
    #: Under common random numbers: the last first probe, and the running size of the odd parts.
    probe: Measured
    slope: jax.Array


class Reading(NamedTuple):
    """An iteration's measurements, and medians over its probes."""

    points: jax.Array
    values: jax.Array
    probes: jax.Array
    center: Measured
    spare: Measured
    odd: jax.Array
    noise: jax.Array
    #: The probes' distance from the centre's value.
    signal: jax.Array
    #: The size of the odd parts over that of the even parts.
    balance: jax.Array


@struct
class Search(Phase):
    steps: int
    space: Space
    size: int = static()
    pairs: int = static()
    crn: bool = static()

    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.pairs + 2 + self.crn

    def init(self, x: jax.Array, settings: Settings) -> SearchState:
        scales, zero = settings["scales"], jnp.zeros((), x.dtype)
        widths = self.space.resolvable(x, settings["reach"] * scales, constants.GRID_WIDTH)
        attempt = self._attempt(x, widths)
        noise, exact = Noise.of(settings["noise"], 2), settings["noise"] == 0
        unknown = attempt.base
        return SearchState(
            attempt, x, scales, widths, zero, noise, exact, unknown, x, unknown, zero
        )

    def _attempt(self, x: jax.Array, widths: jax.Array) -> Attempt:
        zero = jnp.zeros((), x.dtype)
        memory = Memory.empty(x, self.num_points) if x.size <= constants.MOST_MODELLED else None
        base = Measured(x, zero + failed_value(x))
        first = (x, Distribution.of(widths), Floor.first(zero), memory, base)
        return Attempt(*first, zero, zero, x, jnp.asarray(False))

    def _repeats(self, k: jax.Array, state: SearchState) -> jax.Array:
        return ~state.attempt.has_candidate | (k % _REPEAT_EVERY == 0)

    def _points(self, directions: jax.Array, k: jax.Array, state: SearchState) -> jax.Array:
        attempt = state.attempt
        center, offsets = attempt.center[None], attempt.distribution.offsets(directions)
        # Measuring the best point again exposes one that was only a lucky outlier.
        again = jnp.where(state.exact, state.best.x, state.probe.x if self.crn else attempt.center)
        spare = jnp.where(self._repeats(k, state), again, attempt.candidate)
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
        state, reading = self._read(k, state, self._points(directions, k, state), values)
        progress = (k / self.steps).astype(values.dtype)
        attempt, weights = state.attempt, Weights.of(self.pairs)

        pulls, merits = weights.by_pair(reading.probes)
        state, pulls = self._by_values(state, reading, pulls, weights)
        step = product(pulls, directions)
        annealed = attempt.floor.noisy * _past(progress, constants.ANNEALED_SHARE)
        move = attempt.floor.gain * (1 - annealed) * attempt.distribution.offsets(step)
        moved = self._leashed(attempt._replace(center=attempt.center + move)).center
        if self.space.lower is not None or self.space.projection is not None:
            # Pressing on the boundary is no sign that longer steps are needed.
            lengths = jnp.stack([moved - attempt.center, move]) / attempt.distribution.widths[None]
            made, wanted = jnp.sum(lengths**2, axis=1) + jnp.finfo(move.dtype).tiny
            step *= jnp.sqrt(jnp.minimum(made / wanted, 1))
        distribution, growth = attempt.distribution.learn(weights, directions, step, merits)
        overshoot = jnp.clip(jnp.log(constants.OVERSHOOT * reading.balance), -3, 0)
        growth += constants.OVERSHOOT_RATE * overshoot
        growth *= 1 - constants.NOISY_DAMPING * attempt.floor.noisy
        attempt = attempt._replace(center=moved, distribution=distribution)

        attempt, growth, model_error = _judge(attempt, reading, growth)
        size = jnp.exp(jnp.mean(jnp.log(distribution.widths / state.first_widths)))
        higher = (1 + jnp.sign(reading.probes - reading.center.value).mean()) / 2
        growth = jnp.minimum(jnp.exp(growth), constants.FASTEST_CHANGE)
        floor, factor = attempt.floor.update(
            growth,
            reading.signal,
            reading.noise,
            constants.HIGHER_CRN if self.crn else constants.HIGHER,
            higher,
            model_error,
            size,
        )
        attempt = attempt._replace(floor=floor)
        attempt = self._limited(state, attempt, factor, progress)
        if attempt.memory is not None:
            attempt = self._leashed(_advised(attempt, reading))

        settled = jnp.where(attempt.promise > 0, attempt.base.x, attempt.center)
        count = jnp.maximum(k + 1 - (1 - constants.AVERAGED_SHARE) * self.steps, 1)
        weight = jnp.maximum(1 / count, 1 - 1.5 * floor.noisy).astype(values.dtype)
        state = state._replace(
            attempt=attempt, average=state.average + weight * (settled - state.average)
        )
        return self._restarted(state, reading, size)

    def _read(
        self, k: jax.Array, state: SearchState, points: jax.Array, raw: jax.Array
    ) -> tuple[SearchState, Reading]:
        """Take in the noise and the best point."""
        values, failed, count = tamed(raw), failed_value(raw), 2 * self.pairs
        tolerance = 4 * rounding(values[count + 1])
        if self.crn:
            # The base, measured on both samples, puts this one's values on the last one's level.
            then, now = state.attempt.base.value, values[-1]
            shift = jnp.where(jnp.maximum(then, now) < failed, then - now, 0)
            values = jnp.where(values < failed, values + shift, failed)[:-1]
            points, tolerance = points[:-1], tolerance + 4 * rounding(shift)
        center, spare = (Measured(points[i], values[i]) for i in (count, count + 1))
        repeats = self._repeats(k, state)
        before = state.probe.value if self.crn else center.value
        before = jnp.where(state.exact, state.best.value, before)
        agrees = (jnp.abs(spare.value - before) <= tolerance) | (before == failed)
        agrees |= spare.value == failed
        noise = state.noise.add(
            jnp.where(agrees, spare.value, before), spare.value, repeats & (before < failed)
        )
        exact = state.exact & (agrees | ~repeats)
        lowest = jnp.where(center.value == values.min(), count, jnp.argmin(values))
        best = Measured(points[lowest], values[lowest])
        best = choose(exact & (best.value < state.best.value), best, state.best)
        state = state._replace(
            noise=noise, exact=exact, best=best, probe=Measured(points[0], values[0])
        )
        deviation, probes = noise.deviation, values[:count]
        odd, even = odd_and_even(probes, center.value)
        slope, rise = jnp.maximum(median(jnp.stack([jnp.abs(odd), even])), 0)
        tiny = jnp.finfo(raw.dtype).tiny
        balance = jnp.where(rise < failed / 4, (slope + deviation + tiny) / (rise + tiny), tiny)
        signal = median(jnp.abs(probes - center.value))
        # Only probes that all tie show a plateau.
        signal = jnp.where(signal > 0, signal, jnp.abs(probes - center.value).mean())
        spare = spare._replace(value=jnp.where(repeats, failed, spare.value))
        return state, Reading(
            points, values, probes, center, spare, odd, deviation, signal, balance
        )

    def _by_values(
        self, state: SearchState, reading: Reading, pulls: jax.Array, weights: Weights
    ) -> tuple[SearchState, jax.Array]:
        sizes = jnp.abs(reading.odd)
        slope = jnp.where(state.slope > 0, state.slope, median(sizes))
        unit = slope + rounding(reading.center.value)
        odd = jnp.clip(reading.odd / unit, -constants.OUTLIER, constants.OUTLIER)
        odd = jnp.where(sizes < failed_value(sizes) / 4, odd, 0)
        change = jnp.sqrt(1 + constants.USUAL_RATE * (jnp.mean(odd**2) - 1))
        by_values = -math.sqrt(weights.step_variance / self.pairs) * odd / change
        share = state.attempt.floor.noisy * (constants.VALUES_CRN if self.crn else constants.VALUES)
        return state._replace(slope=slope * change), pulls + share * (by_values - pulls)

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
            held = space.integer & ~space.integer.all() & (progress > constants.GRID_HOLD)
            chosen = space.snap(jnp.where(state.exact, state.best.x, state.average))
            widths = jnp.where(held, constants.GRID_WIDTH / 10, widths)
            center = jnp.where(held, chosen, center)
        distribution = attempt.distribution._replace(widths=widths)
        return self._leashed(attempt._replace(center=center, distribution=distribution))

    def _leashed(self, attempt: Attempt) -> Attempt:
        """The centre may lie a little outside the feasible set, so that probes meet its boundary."""
        inside, leash = self.space.project(attempt.center), attempt.distribution.widths
        leash *= constants.LEASH
        return attempt._replace(center=inside + jnp.clip(attempt.center - inside, -leash, leash))

    def _restarted(self, state: SearchState, reading: Reading, size: jax.Array) -> SearchState:
        center, widths = state.attempt.center, state.attempt.distribution.widths
        is_level = reading.signal <= 16 * rounding(reading.center.value)
        is_finest = (widths <= 2 * self.space.resolvable(center, 0 * widths, 0.0)).all()
        converged = state.exact & (size < constants.RESTART_BELOW) & (is_level | is_finest)
        growth = constants.RESTART_GROWTH ** jnp.minimum(state.restarts + 1, 3)
        fresh = self._attempt(state.start, growth * state.first_widths)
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


def _past(progress: jax.Array, share: float) -> jax.Array:
    """From 0 at the beginning of the last ``share`` of the run, to 1 at its end."""
    return jnp.maximum(1 - (1 - progress) / share, 0)


def _judge(
    attempt: Attempt, reading: Reading, growth: jax.Array
) -> tuple[Attempt, jax.Array, jax.Array | None]:
    """Keep or take back the last step, and score the model by its step and its predictions."""
    center, spare, old = reading.center, reading.spare, attempt.base
    margin, stepped = constants.ACCEPT * reading.noise, attempt.promise > 0
    spare_won = spare.value < center.value - margin
    base = choose(spare_won, spare, center)
    lost = (base.value == failed_value(margin)) | (stepped & (base.value >= old.value + margin))
    if attempt.memory is None:
        moved = jnp.where(lost, old.x, attempt.center)
        return attempt._replace(center=moved, base=choose(lost, old, base)), growth, None

    errors = tamed(reading.probes - attempt.memory.model.predict(reading.points[:-2]))
    both = jnp.stack([errors, reading.probes])
    apart = jnp.abs(both - median(both)[:, None])
    misfit, spread, error = median(jnp.concatenate([apart, jnp.abs(errors)[None]]))
    skill = jnp.maximum(1 - (misfit + rounding(spread)) / (spread + rounding(spread)), -0.5)
    kept = jnp.minimum((old.value - base.value) / jnp.where(stepped, attempt.promise, 1), 1.2)
    skill = jnp.where(stepped & ~lost, jnp.maximum(skill, 1 - jnp.abs(1 - kept)), skill)
    trust = attempt.memory.trust + constants.TRUST_RATE * (skill - attempt.memory.trust)

    most = jnp.where((kept > 0.5) & ~spare_won, constants.MODEL_GROWTH, 1)
    follow = jnp.clip(
        jnp.sqrt(attempt.length / constants.MODEL_WIDTH), constants.MODEL_SHRINKAGE, most
    )
    growth = jnp.where(stepped, jnp.log(jnp.where(lost, constants.MODEL_SHRINKAGE, follow)), growth)
    is_best = (spare.value < reading.probes.min()) & (attempt.memory.trust > 0.2)
    base = choose(lost, old, base)
    path = attempt.distribution.width_path * jnp.where(stepped, 0.5, 1)
    attempt = attempt._replace(
        center=jnp.where(lost | (spare_won & (stepped | is_best)), base.x, attempt.center),
        distribution=attempt.distribution._replace(width_path=path),
        memory=attempt.memory.add(reading.points, reading.values)._replace(trust=trust),
        base=base,
    )
    return attempt, growth, error


def _advised(attempt: Attempt, reading: Reading) -> Attempt:
    """Fit the model again. If it is trusted it chooses the centre, and else only a candidate."""
    memory, base = attempt.memory, attempt.base
    assert memory is not None
    lowest = memory.values.min()
    unit = median(reading.probes - lowest) + rounding(lowest)
    earned = jnp.maximum(memory.trust - constants.SHAPE_TRUSTED, 0) / (1 - constants.SHAPE_TRUSTED)
    renewed = min(4 * len(reading.probes) / len(memory.values), 1)
    rate = constants.MODEL_SHAPE_RATE * earned * renewed
    model, advice = refit(memory, attempt.distribution, base.x, unit, reading.noise, rate)
    is_visible = advice.decrease > constants.VISIBLE * reading.noise
    leads = is_visible & (memory.trust > constants.TRUSTED)
    return attempt._replace(
        center=jnp.where(leads, base.x + advice.step, attempt.center),
        distribution=attempt.distribution.reshaped(advice.shape),
        memory=memory._replace(model=model),
        promise=jnp.where(leads, advice.decrease, 0),
        length=advice.length,
        candidate=base.x + jnp.where(leads, advice.short_step, advice.step),
        has_candidate=is_visible & (memory.trust > 0),
    )
