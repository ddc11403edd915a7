"""The default method's main phase: Newton steps on the loss as seen by probes of adaptive width."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._structs import PyTree, static, struct
from jspsa.constraints import Space
from jspsa.methods.adaptive import _control as control
from jspsa.methods.adaptive import _metric as metrics
from jspsa.methods.adaptive import _sweep as sweeps

from jspsa.methods.adaptive._metric import matmul, square
from jspsa.methods.adaptive._state import State, first_state
from jspsa.methods.base import Phase, Settings

# The distance to the minimum, in probe radii, while noise does not call for wider probes.
_SMOOTH_DISTANCE = 4.0
_KINKED_DISTANCE = 0.4
_KINKED_SHRINK = 0.07
_KINKED_LEARNING = 0.4
# No probe moves a parameter by more than about this many times its scale, or the way travelled.
_WIDEST = 30.0
# Inner probes that find this many times the outer ones' curvature show a plateau or a period.
_PLATEAU = 2.0
_AVERAGING = 4.0
_SMALLEST_TRUST = 0.2
# The share of the run after which the integers of a mixed problem are held, to polish the rest.
_HOLD_INTEGERS = 0.7


def _choose(condition: jax.Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@struct
class Search(Phase):
    """Each iteration probes ``directions`` orthogonal directions, and then takes one step.

    With as many directions as parameters it learns a full curvature matrix, else a diagonal.
    """

    steps: int
    space: Space
    size: int = static()
    directions: int = static()
    full: bool = static()
    crn: bool = static()

    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.directions + sweeps.EXTRA_POINTS

    def init(self, x: jax.Array, settings: Settings) -> State:
        return first_state(x, settings, self.space, full=self.full, crn=self.crn)

    def _design(
        self, key: jax.Array, k: jax.Array, state: State
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]:
        """The frame and its seed, the radius, the spare pair's share of it, and the positions."""
        path, seed = state.metric.whiten(state.path), state.seed
        if self.full:
            frame = metrics.random_frame(key, path)
        else:
            batch = jnp.asarray(k % math.ceil(self.size / (self.directions - 1)))
            seed = jnp.where(batch == 0, jax.random.bits(key, (), jnp.uint32), seed)
            frame = metrics.partial_frame(seed, batch, self.directions, path)
        radius = jnp.where(k % 2, control.INNER_RADIUS, 1).astype(frame.dtype)
        # The spare pair looks for kinks, as close in as the noise allows. When noise is all that
        # is left it repeats a probe.
        contrast = state.levels[0] / state.noise
        spare = jnp.clip(10 / radius / jnp.sqrt(contrast), 1 / 16, 0.5)
        averaging = (state.gain < 0.5) & (contrast < 30 * state.contrast)
        spare = jnp.where(averaging, 1, spare)
        moves = radius * state.metric.color(frame) * state.domain.scales
        twin = state.anchor if self.crn else state.position
        positions = sweeps.layout(state.position, twin, state.base, moves, spare)
        return frame, seed, radius, spare, positions

    def _place(self, state: State, positions: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(lambda row: state.domain.place(self.space, row, state.position))(positions)

    def ask(self, key: jax.Array, k: jax.Array, state: State) -> jax.Array:
        return self._place(state, self._design(key, k, state)[-1])[0]

    def tell(self, key: jax.Array, k: jax.Array, state: State, values: jax.Array) -> State:
        frame, seed, radius, spare, positions = self._design(key, k, state)
        points, charges = self._place(state, positions)
        old = state = dataclasses.replace(state, seed=seed)
        k = jnp.asarray(k).astype(values.dtype)
        state = self._record(state, points, values)
        values = values + charges
        # Under common random numbers, noise is how one difference varies from batch to batch.
        gap = values[1] - values[2] - state.anchor_rise if self.crn else values[1] - values[0]
        noise = sweeps.next_noise(state.noise, gap, values[0])
        sweep = sweeps.read(values, radius, spare, noise, crn=self.crn)
        state = self._weigh(dataclasses.replace(state, noise=noise), k, sweep, radius, spare)

        # Among kinks the smoothed loss may fall while the loss itself rises a little.
        level = jnp.where(radius < 1, state.levels[1], state.levels[0])
        allowance = 3 * noise + (0.05 + 0.3 * state.kinked) * level * radius**2
        accepted = jnp.isfinite(sweep.value) & ~(sweep.climb > allowance)
        gradient = matmul(sweep.odd / (2 * level), frame)
        variance = (noise / (radius * level)) ** 2 / 8
        step = state.metric.whiten((state.position - state.base) / state.domain.scales)
        axes = self._reshape(state, k, sweep, frame, gradient, step, level, radius)
        state, gradient = self._compare_radii(state, k, gradient, variance, step, level, radius)
        state, weight, agreement = self._adapt_gain(state, k, gradient, radius, accepted)
        state = self._accept(state, sweep, gradient * (2 * level), step, accepted)
        if self.crn:
            anchor = positions[3], values[3] - values[0]
            anchor = _choose(accepted, anchor, (state.anchor, state.anchor_rise))
            usable = jnp.isfinite(anchor[1])
            state = dataclasses.replace(
                state,
                anchor=jnp.where(usable, anchor[0], state.base),
                anchor_rise=jnp.where(usable, anchor[1], 0),
            )
        state = dataclasses.replace(
            state, metric=metrics.fit(axes, *state.domain.limits(self.space, self.size))
        )
        state, distance = self._move(state, k, level, weight, variance)
        state = self._resize(state, k, distance, agreement, sweep.lost)

        # A sweep without a finite centre, or one that overflowed, only sends the search back.
        retreat = dataclasses.replace(
            old,
            position=(old.position + 3 * old.base) / 4,
            trust=jnp.maximum(old.trust / 2, _SMALLEST_TRUST),
            metric=old.metric.resized(jnp.where(jnp.isfinite(sweep.value), 0.5, 1), 0, jnp.inf),
        )
        return _choose(jnp.isfinite(sweep.value) & state.is_finite(), state, retreat)

    def _record(self, state: State, points: jax.Array, values: jax.Array) -> State:
        """Keep the best point, which is the answer as long as no noise has been seen."""
        if self.crn:
            return state
        finite = jnp.where(jnp.isfinite(values), values, jnp.inf)
        index = jnp.argmin(finite)
        best = self.space.project(points[index])
        better = finite[index] < state.best_value
        if self.space.probe_outside:
            better &= (best == points[index]).all()
        return dataclasses.replace(
            state,
            exact=state.exact & ~(jnp.abs(values[1] - values[0]) > 0),
            improving=finite[0] < state.best_value,
            best=jnp.where(better, best, state.best),
            best_value=jnp.where(better, finite[index], state.best_value),
        )

    def _weigh(
        self, state: State, k: jax.Array, sweep: sweeps.Sweep, radius: jax.Array, spare: jax.Array
    ) -> State:
        """Update the curvature at this radius, slowly if it is noisy, and the signs of kinks."""
        this = jnp.arange(2) == (radius < 1)
        level = jnp.where(k == 0, sweep.level, jnp.where(this, state.levels, 0).sum())
        error = state.noise / radius**2
        rate = 1 / (1 + 10 * (error / jnp.maximum(level, sweep.level)) ** 2)
        level += jnp.maximum(rate, 0.15) * (sweep.level - level)
        level = jnp.maximum(level, sweep.level * 1e-3)
        levels = jnp.where(this | (k == 0), level, jnp.clip(state.levels, level / 3, level * 3))
        kinks = sweeps.next_kinks(state.kinks, sweep, level, 3 * error / spare**2)
        kinks = jnp.where(spare < 1, kinks, state.kinks)
        return dataclasses.replace(state, levels=levels, kinks=kinks)

    def _reshape(
        self,
        state: State,
        k: jax.Array,
        sweep: sweeps.Sweep,
        frame: jax.Array,
        gradient: jax.Array,
        step: jax.Array,
        level: jax.Array,
        radius: jax.Array,
    ) -> jax.Array:
        """The axes of the next ellipsoid."""
        excess = (sweep.even - sweep.even.mean()) / level
        variance = (state.noise / (radius**2 * level)) ** 2 / 2
        if not self.full:
            return metrics.reshape_diagonal(state.metric, frame, excess, variance)
        change = gradient - state.metric.whiten_gradient(state.base_gradient) / (2 * level)
        error = 0.1 + self.size * (2.5 * variance * radius**2 + 0.02 * state.kinks**2)
        secant = jnp.where((k > 0) & (sweep.lost == 0), step, 0), change, error
        rate = 1 - _KINKED_LEARNING * state.kinked
        return metrics.reshape_full(state.metric, frame, excess, variance, rate, secant)

    def _compare_radii(
        self,
        state: State,
        k: jax.Array,
        gradient: jax.Array,
        variance: jax.Array,
        step: jax.Array,
        level: jax.Array,
        radius: jax.Array,
    ) -> tuple[State, jax.Array]:
        """Set this sweep against the last: adapt the contrast, and take out the gradient's bias."""
        metric, gain, share = state.metric, state.gain, self.directions / self.size
        sign = jnp.where(radius < 1, -1, 1)
        before = metric.whiten_gradient(state.last_gradient) / (2 * level)
        moved = metric.whiten((state.position - state.last_position) / state.domain.scales)
        sample = sign * ((gradient - before) / share - moved)
        # The bias grows as the squared radius, for which the level stands.
        growth = state.levels.mean() / state.bias_level
        bias = control.Bias(
            metric.whiten(state.bias.gap) * growth, state.bias.variance * growth, state.bias.scatter
        )
        noise_power = self.directions * variance
        least = noise_power * radius**2 * (1 + control.INNER_RADIUS**-2) / share**2
        bias = bias.update(k, sample, least, square(step), jnp.maximum(gain, 0.2))

        # The added variance steadies the ratio where there are few directions.
        power = square(gradient) + 3 * variance
        advantage = jnp.clip(sign * jnp.log(state.last_power / power), -2.5, 2.5)
        change = control.contrast_change(advantage, bias.excess(k))
        # The comparison says little while the gradient is mostly signal.
        change *= 1 - gain * (1 - 2 * noise_power / jnp.maximum(square(gradient), 2 * noise_power))
        contrast = state.contrast * jnp.exp(jnp.where(state.descending, 0, change))
        compared = dataclasses.replace(
            state,
            bias=dataclasses.replace(bias, gap=metric.color(bias.gap)),
            advantage=0.9 * state.advantage + 0.1 * advantage,
            contrast=jnp.clip(contrast, 0.05 if self.crn else 1, 1e6),
        )
        state = dataclasses.replace(
            _choose(k > 0, compared, state),
            bias_level=state.levels.mean(),
            last_power=power,
            last_gradient=metric.color_gradient(gradient) * (2 * level),
            last_position=state.position,
        )
        return state, gradient - jnp.where(k > 0, bias.at(radius) * share * (1 - gain), 0)

    def _adapt_gain(
        self,
        state: State,
        k: jax.Array,
        gradient: jax.Array,
        radius: jax.Array,
        accepted: jax.Array,
    ) -> tuple[State, jax.Array, jax.Array]:
        """The new gain, this radius's weight, and how far the gradient agrees with the path."""
        gain, path = state.gain, state.metric.whiten(state.path)
        advantage = jnp.where(radius < 1, -state.advantage, state.advantage)
        weight = jnp.exp(jnp.minimum(advantage, 0) * (1 - gain))
        power = state.power + jnp.maximum(gain, 0.2) * (weight * square(gradient) - state.power)
        agreement = control.agreement(weight * gradient, path, power)
        least = jnp.maximum(2 / (k + 1), state.descending * (0.25 + 0.25 * state.kinked))
        gain = control.next_gain(gain, agreement, self.directions, self.size)
        gain = jnp.minimum(jnp.maximum(gain, least), 1)
        path = state.metric.color((1 - jnp.minimum(gain, 0.7)) * path + weight * gradient)
        gain, path = _choose(accepted, (gain, path), (state.gain, state.path))
        state = dataclasses.replace(state, gain=gain, path=path, power=power)
        return state, weight, jnp.where(accepted, jnp.clip(agreement, -1, 1), -0.5)

    def _accept(
        self,
        state: State,
        sweep: sweeps.Sweep,
        gradient: jax.Array,
        step: jax.Array,
        accepted: jax.Array,
    ) -> State:
        """Build on this centre, or else trust only as far as a parabola through it descends."""
        length = jnp.sqrt(square(step))
        slope = matmul(state.metric.whiten_gradient(state.base_gradient), step)
        share = jnp.where(slope < 0, slope / (2 * (slope - sweep.climb)), 0)
        moved_on = state.position, state.metric.color_gradient(gradient)
        base, gradient = _choose(accepted, moved_on, (state.base, state.base_gradient))
        trust = jnp.where(
            accepted, jnp.maximum(state.trust, 2 * length), length * jnp.clip(share, 0.25, 0.5)
        )
        trust = jnp.maximum(trust, _SMALLEST_TRUST)
        return dataclasses.replace(state, base=base, base_gradient=gradient, trust=trust)

    def _move(
        self, state: State, k: jax.Array, level: jax.Array, weight: jax.Array, variance: jax.Array
    ) -> tuple[State, jax.Array]:
        """Take the step. Also returns the distance to the minimum, in radii, net of noise."""
        newton = state.metric.whiten_gradient(state.base_gradient) / (2 * level)
        fraction = jnp.minimum(state.gain * weight, state.trust / jnp.sqrt(square(newton)))
        position = state.base - state.metric.color(fraction * newton) * state.domain.scales
        rate = jnp.clip(_AVERAGING / (k + 1), state.gain**1.3, 1)
        average = (1 - rate) * (state.average - position) + position
        state = dataclasses.replace(state, position=position, average=average)
        if state.domain.whole is not None and self.space.integer is not None:
            hold = (k == jnp.floor(_HOLD_INTEGERS * self.steps)) & ~self.space.integer.all()
            whole = jnp.where(
                hold & self.space.integer, jnp.round(self.answer(state)), state.domain.whole
            )
            state = dataclasses.replace(
                state, domain=dataclasses.replace(state.domain, whole=whole)
            )
        signal = jnp.sqrt(jnp.maximum(square(newton) - self.directions * variance, 0))
        distance = jnp.minimum(signal * state.gain, state.trust)
        return state, distance * math.sqrt(self.size / self.directions)

    def _resize(
        self, state: State, k: jax.Array, distance: jax.Array, agreement: jax.Array, lost: jax.Array
    ) -> State:
        """Widen or narrow the probes: to follow the steps, but never so far as to lose contrast."""
        slowest = 0.5 ** jnp.sqrt(state.gain)
        smooth = jnp.clip(distance / _SMOOTH_DISTANCE, slowest, 2)
        kinked = jnp.clip(distance / _KINKED_DISTANCE, slowest, 2)
        if self.full:
            # Among kinks a step's length says little. Narrow when the path stops making headway.
            headway = jnp.exp(0.5 * (agreement - _KINKED_SHRINK))
            kinked = jnp.where(state.descending, headway, kinked)
        follow = jnp.where(k > 0, smooth * (kinked / smooth) ** state.kinked, 1)
        outer, inner = state.levels / state.noise
        clear = jnp.clip(jnp.sqrt(state.contrast / outer), 0.5, 2) ** 0.5
        factor = jnp.maximum(follow, clear)

        scales, longest = state.domain.scales, state.metric.lengths.max()
        travelled = jnp.sqrt(square((state.position - state.start) / scales))
        most = _WIDEST * jnp.maximum(math.sqrt(self.size), travelled)
        reachable = jnp.maximum(control.FIRST_CONTRAST, outer * (most / longest) ** 2)
        contrast = jnp.minimum(
            state.contrast, jnp.where(longest * clear > most, reachable, jnp.inf)
        )
        too_wide = (inner > _PLATEAU * outer) & (inner > 4) | (lost > 0.2)
        factor = jnp.where(too_wide, jnp.minimum(factor, 0.8), factor)
        contrast = jnp.where(too_wide, jnp.clip(0.7 * outer, 1, contrast), contrast)

        # Probes must stay apart as floats.
        least = 2 * jnp.sqrt(square(self.space.resolution * state.position / scales))
        least += float(jnp.finfo(least.dtype).tiny) ** (1 / 3)
        factor = jnp.maximum(factor, jnp.minimum(least / longest, 2))
        return dataclasses.replace(
            state,
            metric=state.metric.resized(factor, least, most),
            levels=state.levels * factor**2,
            contrast=contrast,
            trust=jnp.clip(state.trust / factor, _SMALLEST_TRUST, 1e6),
            power=state.power / factor**2,
            last_power=state.last_power / factor**2,
            bias=dataclasses.replace(state.bias, scatter=state.bias.scatter / factor**2),
        )

    def answer(self, state: State) -> jax.Array:
        point = self.space.project(state.domain.place(self.space, state.average, state.average)[0])
        # Without noise the best point is known. Only a run still in full descent takes its last
        # step on trust.
        on_trust = state.improving & (state.kinked == 0) & (self.space.integer is None)
        return jnp.where(state.exact & ~on_trust, state.best, point)

    def report(self, state: State) -> Settings:
        probe = state.metric.extents() / math.sqrt(self.size)
        return {
            "noise": state.noise,
            "c": jnp.sqrt(square(probe) / self.size),
            "probe_size": probe * state.domain.scales,
            "gain": state.gain,
        }
