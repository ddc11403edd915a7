"""How far to step: a gain that adapts to noise, inside a trust region that adapts to misfit."""

import dataclasses

import jax
import jax.numpy as jnp

from jspsa.methods.auto._metric import dot, square
from jspsa.methods.auto._state import SMALLEST_TRUST, State, choose
from jspsa.methods.auto._sweep import Reading

_GAIN_RATE = 1.6
# Flat directions are damped, so their gradients understate the noise that the prior must offset.
_PRIOR = 20.0
# In probe radii.
_NOISE_STEP = 0.15
# The answer averages the iterates with weights that grow as k to this power, less one.
_AVERAGING = 3.0


def radius_weight(state: State, reading: Reading) -> jax.Array:
    """Weigh the two radii inversely to their variances, as far as noise dominates."""
    advantage = jnp.where(reading.radius < 1, -state.advantage, state.advantage)
    return jnp.exp(jnp.minimum(advantage, 0) * (1 - state.gain))


def add_prior(state: State, reading: Reading) -> Reading:
    """Pull towards the start, as a Gaussian prior would, with a weight that fades as 1 / k.

    Directions that the measurements leave open then stay put instead of wandering.
    """
    way = (state.position - state.start) / state.domain.scales
    spread = jnp.maximum(square(way) / way.size, 1)
    weight = _PRIOR * reading.variance * reading.radius**2 / ((reading.k + 1) * spread)
    weight = jnp.minimum(weight, 0.25 / (state.gain * state.metric.extents().max() ** 2))
    pull = weight * state.metric.whiten_gradient(way)
    return dataclasses.replace(reading, gradient=reading.gradient + pull)


def adapt_gain(state: State, reading: Reading, weight: jax.Array) -> tuple[State, jax.Array]:
    """Raise the gain while gradients agree with the path so far, and lower it when they turn.

    At the Kalman gain they are uncorrelated, and under pure noise the rule gives about 2.5 / k.
    Also returns the agreement, from -1 to 1.
    """
    directions, size = state.frame.shape
    gain, gradient, path = state.gain, reading.gradient, state.metric.whiten(state.path)
    power = state.power + jnp.maximum(gain, 0.2) * (weight * square(gradient) - state.power)
    agreement = jnp.where(power > 0, weight * dot(gradient, path) / power, 0)
    # Few directions make the agreement erratic. The known noise then supplies part of it.
    care = min(1, directions / 4) ** 0.5
    noise_share = jnp.minimum(weight * directions * reading.variance / power, 1)
    evidence = care * agreement - (1 - care) * jnp.where(power > 0, noise_share, 0) / 4
    rate = _GAIN_RATE * max(directions / size, 0.05) ** 0.5
    gain *= jnp.exp(jnp.clip(rate * gain * evidence, -0.4, 0.7))
    least = jnp.maximum(1.5 / (reading.k + 1), state.descending * (0.25 + 0.25 * state.kinked))
    least = jnp.minimum(least * (directions / size) ** 0.5, 1)
    gain = jnp.clip(gain, least, 1)
    path = state.metric.color((1 - jnp.minimum(gain, 0.7)) * path + weight * gradient)
    # A refused step blames the gain, unless the trust region is what steers a clean descent.
    blamed = jnp.where(state.descending & (directions == size), 1, 0.8) * state.gain
    gain, path = choose(reading.accepted, (gain, path), (jnp.maximum(blamed, least), state.path))
    agreement = jnp.where(reading.accepted, jnp.clip(agreement, -1, 1), -0.5)
    return state.replace(gain=gain, path=path, power=power), agreement


def _averaging_rate(state: State, k: jax.Array) -> jax.Array:
    return jnp.clip(_AVERAGING / (k + 1), state.gain**1.3, 1)


def average_without_step(state: State, k: jax.Array) -> jax.Array:
    """The average, had the step to the centre of sweep ``k`` not been taken."""
    return state.average - (k > 0) * _averaging_rate(state, k - 1) * (state.position - state.base)


def accept(state: State, reading: Reading, climb: jax.Array) -> State:
    """Build on this centre, or else trust only as far as a parabola through it descends."""
    length = jnp.sqrt(square(reading.step))
    slope = dot(state.metric.whiten_gradient(state.base_gradient), reading.step)
    share = jnp.clip(jnp.where(slope < 0, slope / (2 * (slope - climb)), 0), 0.25, 0.5)
    gradient = state.metric.color_gradient(reading.gradient) * (2 * reading.level)
    base, gradient, trust, average = choose(
        reading.accepted,
        (state.position, gradient, jnp.maximum(state.trust, 2 * length), state.average),
        (state.base, state.base_gradient, share * length, average_without_step(state, reading.k)),
    )
    return state.replace(
        base=base, base_gradient=gradient, average=average, trust=jnp.maximum(trust, SMALLEST_TRUST)
    )


def move(state: State, reading: Reading, weight: jax.Array) -> tuple[State, jax.Array]:
    """Take the step. Also returns the distance still to go, in probe radii, net of noise."""
    directions, size = state.frame.shape
    newton = state.metric.whiten_gradient(state.base_gradient) / (2 * reading.level)
    fraction = jnp.minimum(state.gain * weight, state.trust * jax.lax.rsqrt(square(newton)))
    # Noise alone must not carry the search far, as it would while the probes are still widening.
    noise_power = directions * reading.variance
    signal = jnp.maximum(square(newton) - noise_power, 0)
    certain = 2 * signal / jnp.maximum(square(newton), noise_power) - 1
    fraction = jnp.minimum(fraction, jnp.fmax(certain, _NOISE_STEP * jax.lax.rsqrt(noise_power)))
    position = state.base - state.metric.color(fraction * newton) * state.domain.scales
    rate = _averaging_rate(state, reading.k)
    average = position + (1 - rate) * (state.average - position)
    distance = jnp.minimum(jnp.sqrt(signal) * state.gain, state.trust) * (size / directions) ** 0.5
    return state.replace(position=position, average=average), distance
