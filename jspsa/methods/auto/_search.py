"""The default method's main phase: Newton steps on the loss as seen by probes of adaptive width."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._structs import Scalar, static, struct
from jspsa.constraints import Space
from jspsa.methods.auto import _metric, _step, _sweep, _width
from jspsa.methods.auto._bias import INNER_RADIUS
from jspsa.methods.auto._domain import foldable
from jspsa.methods.auto._metric import Metric, matmul, square
from jspsa.methods.auto._state import SMALLEST_TRUST, State, choose, first_state
from jspsa.methods.auto._sweep import Reading, Sweep
from jspsa.methods.base import Phase, Settings

# Kinks make measured curvatures erratic, so the shape follows them this much less.
_KINKED_CAUTION = 0.4
_SECANT_CAUTION = 8.0
# By what share the curvature may change between two sweeps at one radius.
_LEVEL_DRIFT = 0.25
# The share of the run after which the integers of a mixed problem are held, to polish the rest.
_HOLD_INTEGERS = 0.7
# The share of the run in which noise may carry the search a little outside `probe_outside` bounds.
_ROAMING = 0.4


@struct
class Search(Phase):
    """Each iteration, a *sweep*, probes ``directions`` orthogonal directions and takes one step.

    With as many directions as parameters it learns a full curvature matrix, else a diagonal.
    """

    steps: int
    space: Space
    directions: int = static()
    crn: bool = static()

    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.directions + _sweep.EXTRA_POINTS

    def init(self, x: jax.Array, settings: Settings) -> State:
        return first_state(x, settings, self.space, self.directions, crn=self.crn)

    def ask(self, key: jax.Array, k: jax.Array, state: State) -> jax.Array:
        return self._place(state, self._design(k, state)[-1])[0]

    def tell(self, key: jax.Array, k: jax.Array, state: State, values: jax.Array) -> State:
        old = state
        radius, spare, positions = self._design(k, state)
        points, charges = self._place(state, positions)
        state = self._keep_best(state, points, values)
        values += charges
        # Under common random numbers, noise is how one difference varies from batch to batch.
        gap = values[1] - values[2] - state.anchor_rise if self.crn else values[1] - values[0]
        probe_gap = gap if self.crn else jnp.where(spare == 1, _sweep.probe_gap(values), gap)
        noises, gaps = jnp.stack([state.noise, state.probe_noise]), jnp.stack([gap, probe_gap])
        noises, quieter = _sweep.next_noise(noises, state.quieter, gaps, values[0])
        state = state.replace(noise=noises[0], probe_noise=noises[1], quieter=quieter)
        sweep = _sweep.read(values, radius, spare, state.noise, crn=self.crn)
        state, sweep = _width.stiffen(state, self.space, sweep)
        state, reading = _interpret(state, jnp.asarray(k, values.dtype), sweep, radius, spare)

        metric = _reshape(state, reading, sweep)
        state, reading = _width.compare_radii(state, reading, crn=self.crn)
        reading = _step.add_prior(state, reading)
        weight = _step.radius_weight(state, reading)
        state, agreement = _step.adapt_gain(state, reading, weight)
        state = _step.accept(state, reading, sweep.climb)
        if self.crn:
            state = _next_anchor(state, reading, positions[3], values[3] - values[0])
        state, distance = _step.move(state.replace(metric=metric), reading, weight)
        state = self._bind(self._hold_integers(state, reading.k), reading.k)
        follow = jnp.where(k > 0, _width.follow_steps(state, distance, agreement), 1)
        if not self.crn:
            state = _width.watch_center(state, reading, sweep.value)
        state = _width.resize(state, self.space, follow, sweep.lost)

        # A sweep without a finite centre, or one that overflowed, only sends the search back.
        measured = jnp.isfinite(sweep.value)
        retreat = old.replace(
            position=old.base + (old.position - old.base) / 4,
            average=_step.average_without_step(old, reading.k),
            trust=jnp.maximum(old.trust / 2, SMALLEST_TRUST),
            metric=old.metric.scaled(jnp.where(measured, 0.5, 1)),
        )
        return _turn(key, jnp.asarray(k + 1), choose(measured & state.is_finite(), state, retreat))

    def answer(self, state: State) -> jax.Array:
        point = self.space.project(state.domain.place(self.space, state.average)[0])
        # Without noise the best point is known. Only a smooth descent takes its last step on trust.
        on_trust = state.improving & (state.kinked == 0) & (self.space.integer is None)
        return jnp.where(state.exact & ~on_trust, state.best, point)

    def report(self, state: State) -> Settings:
        size = state.position.size
        probe = state.metric.extents() / math.sqrt(size)
        return {
            "noise": state.noise,
            "c": jnp.sqrt(square(probe) / size),
            "probe_size": probe * state.domain.scales,
            "gain": state.gain,
        }

    def _design(self, k: jax.Array, state: State) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The sweep's radius, the spare pair's share of it, and the positions."""
        radius = jnp.where(k % 2, INNER_RADIUS, 1).astype(state.position.dtype)
        # The spare pair looks for kinks, as close in as the noise allows. Once noise is all that
        # is left, it repeats a probe.
        spare = jnp.clip(10 / radius * jnp.sqrt(state.noise / state.levels[0]), 1 / 16, 0.5)
        noisy = (state.gain < 0.8) | (state.levels[0] < 50 * state.noise)
        spare = jnp.where(noisy & ~state.descending, 1, spare)
        moves = radius * state.metric.color(state.frame) * state.domain.scales
        twin = state.anchor if self.crn else state.position
        return radius, spare, _sweep.layout(state.position, twin, state.base, moves, spare)

    def _place(self, state: State, positions: jax.Array) -> tuple[jax.Array, Scalar]:
        return jax.vmap(lambda row: state.domain.place(self.space, row))(positions)

    def _keep_best(self, state: State, points: jax.Array, values: jax.Array) -> State:
        if self.crn:
            return state
        finite = jnp.where(jnp.isfinite(values), values, jnp.inf)
        index = jnp.argmin(finite)
        best, better = points[index], finite[index] < state.best_value
        if self.space.probe_outside and self.space.lower is not None:
            better &= (jnp.clip(best, self.space.lower, self.space.upper) == best).all()
        return state.replace(
            exact=state.exact & ((values[0] == values[1]) | jnp.isinf(finite[:2]).any()),
            improving=finite[0] < state.best_value,
            best=jnp.where(better, best, state.best),
            best_value=jnp.where(better, finite[index], state.best_value),
        )

    def _bind(self, state: State, k: jax.Array) -> State:
        """Where probes may leave the box, fold it for parameters whose minimum lies outside."""
        space, domain = self.space, state.domain
        if not space.probe_outside or domain.folded is None:
            return state
        reach = state.metric.extents() * domain.scales
        outside = jnp.abs(state.average - jnp.clip(state.average, space.lower, space.upper))
        binds = outside > jnp.where(k < _ROAMING * self.steps, reach, 0)
        binds &= foldable(space) & ~domain.folded
        position, base, average = (
            jnp.where(binds, jnp.clip(point, space.lower, space.upper), point)
            for point in (state.position, state.base, state.average)
        )
        domain = dataclasses.replace(domain, folded=domain.folded | binds)
        return state.replace(domain=domain, position=position, base=base, average=average)

    def _hold_integers(self, state: State, k: jax.Array) -> State:
        integer = self.space.integer
        if integer is None or state.domain.whole is None:
            return state
        hold = integer & (k == jnp.floor(_HOLD_INTEGERS * self.steps)) & ~integer.all()
        whole = jnp.where(hold, jnp.round(self.answer(state)), state.domain.whole)
        return state.replace(
            domain=dataclasses.replace(state.domain, whole=whole),
            position=jnp.where(hold, whole, state.position),
            gain=jnp.where(hold.any(), 1, state.gain),
        )


def _interpret(
    state: State, k: jax.Array, sweep: Sweep, radius: jax.Array, spare: jax.Array
) -> tuple[State, Reading]:
    """Update the curvature at this radius and the signs of kinks, and judge the last step."""
    this = jnp.arange(2) == (radius < 1)
    error = state.probe_noise / radius**2
    # A Kalman filter, written in standard deviations so that no loss is ever squared.
    doubts = jnp.hypot(state.doubts, _LEVEL_DRIFT * jnp.maximum(state.levels, sweep.level))
    rates = jnp.where(k == 0, 1, this / (1 + (error / doubts) ** 2))
    levels = rates * sweep.level + (1 - rates) * state.levels
    level = jnp.where(radius < 1, levels[1], levels[0])
    kinks = _sweep.next_kinks(state.kinks, sweep, level, 3 * error / spare**2)
    state = state.replace(
        levels=jnp.clip(levels, level / 3, level * 3),
        doubts=jnp.where(rates > 0, jnp.sqrt(rates) * error, state.doubts),
        kinks=jnp.where(spare < 1, kinks, state.kinks),
    )
    # The smoothed loss may fall while the loss itself rises a little, most of all among kinks.
    allowance = 3 * state.noise + (0.05 + 0.3 * state.kinked) * level * radius**2
    return state, Reading(
        k=k,
        radius=radius,
        level=level,
        gradient=matmul(sweep.odd / (2 * level), state.frame),
        variance=(state.probe_noise / (radius * level)) ** 2 / 8,
        step=state.whiten_move(state.base),
        accepted=~(sweep.climb > allowance),
    )


def _reshape(state: State, reading: Reading, sweep: Sweep) -> Metric:
    """The next ellipsoid."""
    metric, frame = state.metric, state.frame
    directions, size = frame.shape
    excess = sweep.even / reading.level
    variance = 4 * reading.variance / reading.radius**2
    if directions < size:
        return _metric.reshape_diagonal(metric, frame, excess, variance)
    excess = (excess - excess.mean()) * (1 - _KINKED_CAUTION * state.kinked)
    change = reading.gradient - metric.whiten_gradient(state.base_gradient) / (2 * reading.level)
    error = 0.1 + size * (10 * reading.variance + 0.02 * state.kinks**2)
    # Once the gain has fallen, gradients are mostly error, whatever its source.
    error += _SECANT_CAUTION * (1 - state.gain) ** 2 * state.power
    step = jnp.where((reading.k > 0) & (sweep.lost == 0), reading.step, 0)
    return _metric.reshape_full(metric, frame, excess, variance, (step, change, error))


def _next_anchor(state: State, reading: Reading, probe: jax.Array, rise: jax.Array) -> State:
    """Remember a probe beside the accepted centre, so that the next batch can repeat the two."""
    anchor = choose(jnp.isfinite(rise), (probe, rise), (state.base, 0))
    probe, rise = choose(reading.accepted, anchor, (state.anchor, state.anchor_rise))
    return state.replace(anchor=probe, anchor_rise=rise)


def _turn(key: jax.Array, k: jax.Array, state: State) -> State:
    """Draw the directions of sweep ``k``."""
    directions, size = state.frame.shape
    batch = k % (1 if directions == size else math.ceil(size / (directions - 1)))
    bits = jnp.where(batch == 0, jax.random.bits(key, (size,), jnp.uint32), state.bits)
    frame = _metric.frame(bits, batch, directions, state.metric.whiten(state.path))
    return state.replace(bits=bits, frame=frame)
