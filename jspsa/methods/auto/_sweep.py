"""One iteration's measurements: where they lie, and what they say about slope and curvature."""

import jax
import jax.numpy as jnp

from jspsa._structs import struct
from jspsa.methods.calibration.surveys import masked_mean, rounding

# Besides a pair of probes in each direction, a sweep measures its centre twice, the last accepted
# centre, and a spare pair in the last direction.
EXTRA_POINTS = 5
_NOISE_RATE = 0.15


def layout(
    center: jax.Array, twin: jax.Array, base: jax.Array, moves: jax.Array, spare: jax.Array
) -> jax.Array:
    """The positions of a sweep, with the spare pair at ``spare`` times the last of ``moves``."""
    moves = jnp.concatenate([moves, spare * moves[-1:]])
    return jnp.concatenate([jnp.stack([center, twin, base]), center + moves, center - moves])


@struct
class Reading:
    """What the search concludes from a sweep. Vectors are whitened, so a gradient is a Newton step.

    Attributes:
        k: The sweep's number, as a float.
        radius: 1 for an outer sweep, less for an inner one.
        level: Half the curvature at this radius, averaged over sweeps as far as noise demands.
        variance: What noise alone adds to the square of ``gradient``, for each direction.
        step: From the last accepted centre to this one.
        accepted: Whether the loss here is no higher, beyond doubt, than there.
    """

    k: jax.Array
    radius: jax.Array
    level: jax.Array
    gradient: jax.Array
    variance: jax.Array
    step: jax.Array
    accepted: jax.Array


@struct
class Sweep:
    """A sweep's measurements. Odd and even parts are scaled as a quadratic's, to radius one.

    Attributes:
        value: The loss at the centre.
        climb: How much higher that is than at the last accepted centre.
        level: The mean even part, which is half the whitened curvature.
        spare_even: The spare pair's even part.
        lost: The share of the probes that were not finite.
    """

    value: jax.Array
    climb: jax.Array
    odd: jax.Array
    even: jax.Array
    level: jax.Array
    spare_even: jax.Array
    lost: jax.Array


def next_noise(
    noises: jax.Array, quieter: jax.Array, gaps: jax.Array, value: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Track noise levels by the gaps between repeated measurements, which outliers sway little.

    Noise that is relative to the loss falls fast, so a run of small gaps quickens the tracking.
    """
    samples = jnp.where(jnp.isfinite(gaps), 0.886 * jnp.abs(gaps), noises)
    quieter = 0.7 * quieter + 0.3 * (jnp.mean(samples / noises) < 0.6)
    rate = _NOISE_RATE + jnp.maximum(quieter - 0.6, 0)
    least = rounding(jnp.where(jnp.isfinite(value), value, 0))
    return jnp.maximum(noises + rate * (samples - noises), least), quieter


def probe_gap(values: jax.Array) -> jax.Array:
    """The typical gap between the spare pair and the pair that it repeats."""
    pairs = values[3:].reshape(2, -1)
    return jnp.abs(pairs[:, -1] - pairs[:, -2]).mean()


def read(
    values: jax.Array, radius: jax.Array, spare: jax.Array, noise: jax.Array, *, crn: bool
) -> Sweep:
    """Summarise the measurements at the positions of :func:`layout`."""
    centers = values[:1] if crn else values[:2]
    value = masked_mean(centers, jnp.isfinite(centers), jnp.nan)
    rises = values[3:].reshape(2, -1) - value
    spares, rises = rises[:, -1], rises[:, :-1]
    repeat = (spare == 1) & jnp.isfinite(spares + rises[:, -1])
    rises = rises.at[:, -1].set(jnp.where(repeat, (spares + rises[:, -1]) / 2, rises[:, -1]))
    finite = jnp.isfinite(rises)
    even = rises.mean(0)
    whole = finite.all(0)
    mean = masked_mean(even, whole, 0.0)
    even = jnp.where(whole, even, mean)
    # Where one probe of a pair failed, the other gives the slope, given the mean curvature.
    sides = jnp.where(finite, rises - even, 0)
    odd = sides[0] - sides[1]
    odd = jnp.where(whole, odd / 2, odd)

    # Where the curvature is negative, nil or lost in noise, these keep the step in bounds.
    blur = 0.0 if crn else 0.3 * noise
    floors = [jnp.abs(mean), jnp.abs(even).mean() / 2 - blur, 0.02 * jnp.abs(odd).mean()]
    level = jnp.stack([*floors, (0.01 * noise + blur) * radius**2]).max()
    return Sweep(
        value=value,
        climb=value - values[2],
        odd=odd / radius,
        even=even / radius**2,
        level=level / radius**2,
        spare_even=spares.mean() / (spare * radius) ** 2,
        lost=1 - finite.mean(dtype=values.dtype),
    )


def next_kinks(kinks: jax.Array, sweep: Sweep, level: jax.Array, error: jax.Array) -> jax.Array:
    """Track how often a very short probe pair finds another curvature than a long one.

    On a smooth loss the two agree. Among kinks the short pair finds none, or far more.
    """
    short, long = jnp.abs(sweep.spare_even), jnp.maximum(jnp.abs(sweep.even[-1]), 0.1 * level)
    differs = (short + error < 0.05 * long) | (short - error > 3 * jnp.maximum(long, level))
    return jnp.where((error < long) & jnp.isfinite(short), 0.85 * kinks + 0.15 * differs, kinks)
