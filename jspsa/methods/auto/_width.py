"""How wide to probe: as narrow as the steps allow, and under noise as wide as the loss allows."""

import dataclasses

import jax
import jax.numpy as jnp

from jspsa.constraints import Space, smallest_reach
from jspsa.methods.auto._bias import INNER_RADIUS, Bias
from jspsa.methods.auto._metric import square
from jspsa.methods.auto._state import FIRST_CONTRAST, SMALLEST_TRUST, State, choose
from jspsa.methods.auto._sweep import Reading, Sweep

# The distance to the minimum, in probe radii, while noise does not call for wider probes.
_SMOOTH_DISTANCE = 4.0
_KINKED_DISTANCE = 0.4
# Among kinks, the probes narrow unless the gradients agree with the path by this much.
_HEADWAY = 0.07
# No probe moves a parameter by much more than this many times its scale, or the way travelled.
_WIDEST = 30.0
_WIDEST_IF_LOUD = 1.5
# Inner probes that find this many times the outer ones' curvature show a plateau or a period.
_PLATEAU = 1.8
# Wider probes must lower the log variance by this much for the probes to go on widening.
_WORTH_WIDENING = 0.15
_FLATTENING = 2.0
# Below this contrast the curvature is hard to see, which counts against narrower probes.
_MODEST_CONTRAST = 7.0
_CONTRAST_RATE = 0.5
_STEADY = 0.1
_BIAS_RATE = 0.35
# A rise of the loss at the centres by this many times the noise is put down to bias.
_RELAPSE = 1.5
_CRAMPED_CONTRAST = 10.0


def _widest(state: State) -> jax.Array:
    """The longest that a probe should be, in calibrated units."""
    travelled = jnp.sqrt(square((state.base - state.start) / state.domain.scales))
    # Where noise grows away from the centre, long probes would drown all the other directions.
    times = jnp.clip(_WIDEST * (state.noise / state.probe_noise) ** 2, _WIDEST_IF_LOUD, _WIDEST)
    return times * jnp.maximum(state.base.size**0.5, travelled)


def compare_radii(state: State, reading: Reading, *, crn: bool) -> tuple[State, Reading]:
    """Set this sweep against the last, to adapt the contrast and take out the gradient's bias."""
    directions, size = state.frame.shape
    metric, gain, share = state.metric, state.gain, directions / size
    k, radius, gradient = reading.k, reading.radius, reading.gradient
    sign = jnp.where(radius < 1, -1, 1)
    noise_power = directions * reading.variance

    before = metric.whiten_gradient(state.last_gradient) / (2 * reading.level)
    # The bias grows as the squared radius, for which the level stands.
    growth = state.levels.mean() / state.bias_level
    gap, variance = metric.whiten(state.bias.gap) * growth, state.bias.variance * growth
    bias = Bias(gap, variance, state.bias.scatter).update(
        k,
        sample=sign * ((gradient - before) / share - state.whiten_move(state.last_position)),
        least=noise_power * radius**2 * (1 + INNER_RADIUS**-2) / share**2,
        moved=square(reading.step),
        rate=jnp.maximum(gain, 0.2),
    )

    # The added variance steadies the ratio where there are few directions.
    power = square(gradient) + 3 * reading.variance
    advantage = jnp.clip(sign * jnp.log(state.last_power / power), -2.5, 2.5)
    # Once the rise falls behind a quadratic's, the smoothed loss flattens faster than it shows.
    height = jnp.clip(jnp.log(state.contrast / _MODEST_CONTRAST), 0 if crn else -1, 1)
    price = _WORTH_WIDENING * height + _FLATTENING * jnp.log(state.flattening) * jnp.maximum(
        height, 0
    )
    visible = jnp.minimum(state.levels[0] / state.noise / _MODEST_CONTRAST, 1)
    change = _CONTRAST_RATE * ((1 if crn else visible**2) * advantage - price)
    excess = bias.excess(k)
    allowed = -_BIAS_RATE * jnp.clip(jnp.log(excess), -2, 3)
    change = jnp.where(excess > 0, jnp.minimum(change, allowed), change)
    # The comparison says little while the gradient is mostly signal.
    change *= 1 - gain * jnp.where(power > 2 * noise_power, 1 - 2 * noise_power / power, 0)
    change *= jnp.minimum(gain / _STEADY, 1) ** 0.5
    contrast = state.contrast * jnp.exp(jnp.where(state.descending, 0, change))

    least_contrast = min(size**0.5 / 2, 2)
    compared = state.replace(
        bias=dataclasses.replace(bias, gap=metric.color(bias.gap)),
        advantage=0.9 * state.advantage + 0.1 * advantage,
        # Common random numbers keep the curvature clear, however narrow the probes.
        contrast=jnp.clip(contrast, 0.05 if crn else least_contrast, state.ceiling),
    )
    state = choose(k > 0, compared, state).replace(
        bias_level=state.levels.mean(),
        last_power=power,
        last_gradient=metric.color_gradient(gradient) * (2 * reading.level),
        last_position=state.position,
    )
    gradient -= jnp.where(k > 0, bias.at(radius) * share * (1 - gain), 0)
    return state, dataclasses.replace(reading, gradient=gradient)


def follow_steps(state: State, distance: jax.Array, agreement: jax.Array) -> jax.Array:
    """The factor by which the probes should widen, were there no noise."""
    directions, size = state.frame.shape
    slowest = 0.5 ** jnp.sqrt(state.gain)
    smooth = jnp.clip(distance / _SMOOTH_DISTANCE, slowest, 2)
    kinked = jnp.clip(distance / _KINKED_DISTANCE, slowest, 2)
    if directions == size:
        # Among kinks a step's length says little, so narrow only when the path stalls.
        kinked = jnp.where(state.descending, jnp.exp((agreement - _HEADWAY) / 2), kinked)
    return smooth * (kinked / smooth) ** state.kinked


def stiffen(state: State, space: Space, sweep: Sweep) -> tuple[State, Sweep]:
    """Add curvature, so that flat directions widen only as far as there is room.

    Without it they would grow without end, or make all the others narrow to match.
    """
    directions, size = state.frame.shape
    if directions < size:
        return state, sweep
    moves = state.metric.color(state.frame)
    elongation = 0.01 / float(jnp.finfo(moves.dtype).eps) ** 0.9
    longest = jnp.minimum(_widest(state), elongation * state.metric.widths().min())
    most = jnp.minimum(state.domain.limits(space, state.position)[1], longest)
    aim = jnp.where(state.descending, sweep.level, state.contrast * state.noise)
    added = aim * jnp.minimum(square(moves / most), 10)
    # A higher contrast would only add more of it.
    cramped = (added.mean() > sweep.level) & (state.contrast > _CRAMPED_CONTRAST)
    state = state.replace(contrast=jnp.where(cramped, 0.7, 1) * state.contrast)
    return state, dataclasses.replace(
        sweep,
        even=sweep.even + added,
        level=sweep.level + added.mean(),
        spare_even=sweep.spare_even + added[-1],
    )


def watch_center(state: State, reading: Reading, value: jax.Array) -> State:
    """Cap the contrast when the search climbs: it is then following a loss smoothed too far."""
    recent = state.recent_value + reading.accepted * 0.25 * (value - state.recent_value)
    recent = jnp.where(reading.k == 0, value, recent)
    record = jnp.where(reading.k > 3, jnp.minimum(state.record_value, recent), jnp.inf)
    # Noise in the steps lifts the loss too, and narrower probes would make that worse.
    jitter = 2 * reading.level * state.gain * state.position.size * reading.variance
    climbed = (recent - record > _RELAPSE * state.noise + jitter) & ~state.descending
    lower = jnp.maximum(jnp.minimum(state.contrast, state.levels[0] / state.noise) / 2, 2)
    return state.replace(
        recent_value=recent,
        record_value=jnp.where(climbed, (record + recent) / 2, record),
        ceiling=jnp.where(climbed, lower, jnp.minimum(state.ceiling * 1.02, 1e6)),
    )


def resize(state: State, space: Space, follow: jax.Array, lost: jax.Array) -> State:
    """Scale the probes by ``follow``, or by more where they would sink into the noise."""
    outer = state.levels[0] / state.noise
    clear = jnp.clip(state.contrast / outer, 0.25, 4) ** 0.25
    extents = state.metric.extents()
    room = _widest(state) / extents.max()
    factor = jnp.minimum(jnp.maximum(follow, clear), jnp.maximum(2 * room, 1))
    reachable = jnp.where(clear > room, jnp.maximum(FIRST_CONTRAST, outer * room**2), jnp.inf)
    contrast = jnp.minimum(state.contrast, reachable)

    # Wide probes cannot tell a minimum on a bound from one just inside it.
    astride = state.domain.astride(space, state.position, extents) & (state.gain < 0.3)
    contrast = jnp.where(astride, jnp.minimum(contrast, max(4, extents.size / 2)), contrast)

    too_wide = (state.flattening > _PLATEAU) | (lost > 0.2)
    factor = jnp.where(too_wide, jnp.minimum(factor, 0.8), factor)
    contrast = jnp.where(too_wide, jnp.minimum(jnp.maximum(0.7 * outer, 2), contrast), contrast)

    # Probes must stay apart as floats, and within what the domain allows.
    least = 2 * smallest_reach(state.position, space.resolution) / state.domain.scales
    least += float(jnp.finfo(least.dtype).tiny) ** (1 / 3)
    low, high = state.domain.limits(space, state.position)
    factor = jnp.maximum(factor, jnp.minimum(jnp.min(least / extents), 2))
    factor = jnp.maximum(factor, jnp.minimum(jnp.max(low / extents), 1))
    factor = jnp.minimum(factor, jnp.maximum(jnp.max(high / extents), 1))
    wanted, squeeze = factor * extents, state.squeeze
    if squeeze is not None:
        # What a bound took is given back when the search moves away from it.
        free = jnp.minimum(wanted * jnp.clip(1 / squeeze, 1, 1.3), 1.3 * high)
        wanted, squeeze = free, jnp.clip(squeeze * free / wanted, 0.05, 1)
    wanted = jnp.maximum(wanted, jnp.maximum(least, low))
    return state.replace(
        squeeze=squeeze,
        metric=state.metric.scaled(wanted / extents),
        levels=state.levels * factor**2,
        doubts=state.doubts * factor**2,
        contrast=contrast,
        trust=jnp.clip(state.trust / factor, SMALLEST_TRUST, 64),
        power=state.power / factor**2,
        last_power=state.last_power / factor**2,
        bias=dataclasses.replace(state.bias, scatter=state.bias.scatter / factor**2),
    )
