"""What an iteration's measurements say, in numbers that a few wild values cannot move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import choose
from jspsa.methods import constants
from jspsa.methods.auto.state import Measured, SearchState
from jspsa.methods.noise import failed_value, median, odd_and_even, rounding, tamed


class Reading(NamedTuple):
    points: jax.Array
    values: jax.Array
    probes: jax.Array
    center: Measured
    #: The model's candidate; a failed value if it was not measured.
    candidate: Measured
    #: Each pair's odd part, over their running size, and cut.
    slopes: jax.Array
    noise: jax.Array
    #: The median of the probes' values, and that of their distances from the centre's.
    level: jax.Array
    signal: jax.Array
    #: The size of the odd parts over that of the even parts.
    balance: jax.Array
    #: The share of the probes above the centre. A tie counts as the running share.
    higher: jax.Array


def read(
    state: SearchState, k: jax.Array, points: jax.Array, raw: jax.Array, crn: bool
) -> tuple[SearchState, Reading]:
    """Take in the noise and the best point. The centre, the spare and any link come last."""
    values, failed, shift = tamed(raw), failed_value(raw), jnp.zeros((), raw.dtype)
    if crn:
        # The base, measured on both samples, puts this one's values on the last one's level.
        then, now = state.attempt.base.value, values[-1]
        shift = jnp.where(jnp.maximum(then, now) < failed, then - now, 0)
        points, values = points[:-1], jnp.where(values < failed, values + shift, failed)[:-1]
    probes, center, spare = values[:-2], Measured(points[-2], values[-2]), values[-1]

    probe = Measured(points[0], values[0])
    repeats, before = state.repeats(k), state.repeated(crn, probe).value
    compared = repeats & (jnp.maximum(before, spare) < failed)
    differs = jnp.abs(spare - before) > 4 * (rounding(spare) + rounding(shift))
    # Common random numbers often cancel exactly, which does not show that the noise has gone.
    # Nor does a tie that other points share, as in a loss that is capped or whole.
    counts = compared & (differs if crn else differs | ((probes == spare).sum() <= 1))
    noise = state.noise.add(jnp.where(differs, before, spare), spare, counts)
    exact = state.exact & ~(compared & differs)
    lowest = jnp.where(center.value == values.min(), probes.size, jnp.argmin(values))
    best = Measured(points[lowest], values[lowest])
    # Noise that shows only after a restart does not undo what the first attempt found.
    is_open = exact | (state.restarts == 0)
    best = choose(is_open & (best.value < state.best.value), best, state.best)

    # Failed values are left out while one pair is whole. Only the edge of a domain fails them all.
    is_whole = probes.reshape(2, -1).max(axis=0) < failed
    is_counted, is_read = is_whole | ~is_whole.any(), (probes < failed) | ~is_whole.any()
    level = median(probes, is_read)
    middle = jnp.where(center.value < failed, center.value, level)
    odd, even = odd_and_even(probes, middle)
    slope, rise = jnp.maximum(median(jnp.stack([jnp.abs(odd), even]), is_counted), 0)
    tiny, deviation = jnp.finfo(raw.dtype).tiny, noise.deviation
    balance = jnp.where(rise < failed / 4, (slope + deviation + tiny) / (rise + tiny), tiny)
    distances = jnp.where(is_read, jnp.abs(probes - middle), 0)
    signal = median(distances, is_read)
    signal = jnp.where(signal > 0, signal, distances.mean())  # Only ties all round are a plateau.

    usual = jnp.where(state.slope > 0, state.slope, slope * (slope < failed / 8))
    slopes = odd / (usual + rounding(middle))
    # A crash that reports a huge number should cost no more than NaN.
    is_crash = (jnp.abs(odd) > failed / 4) | (jnp.abs(odd) > constants.CRASH * (usual + slope))
    slopes = jnp.where(is_crash, 0, jnp.clip(slopes, -constants.OUTLIER, constants.OUTLIER))
    change = jnp.sqrt(1 + constants.RATE * (jnp.mean(slopes**2) - 1))
    state = state._replace(noise=noise, exact=exact, best=best, probe=probe, slope=usual * change)
    return state, Reading(
        points=points,
        values=values,
        probes=probes,
        center=center,
        candidate=Measured(points[-1], jnp.where(repeats, failed, spare)),
        slopes=slopes / change,
        noise=deviation,
        level=level,
        signal=signal,
        balance=balance,
        higher=jnp.where(distances > 0, probes > middle, state.attempt.floor.higher).mean(),
    )
