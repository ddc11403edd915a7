"""What an iteration's residuals say: of the noise, the slopes, and the last step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import choose
from jspsa.estimators.gradient import finite_mean
from jspsa.estimators.hessian import product
from jspsa.methods.least_squares.opening import size_of
from jspsa.methods.least_squares.state import CLEAR, Base, FitState


class Reading(NamedTuple):
    """What each probe's move changed, and the residuals at the centre; NaN where unknown."""

    changes: jax.Array
    center: jax.Array
    #: The share of a measurement's noise that is left in ``center``.
    noise_share: jax.Array
    scatter: jax.Array
    kept: jax.Array


def next_noise(state: FitState, first: jax.Array, second: jax.Array) -> jax.Array:
    """Noise often falls with the residuals, so the old figure is lowered as they have been."""
    found = size_of(first - second) / 2
    level = jnp.minimum(size_of(first), size_of(second)) / size_of(state.base.residuals)
    old = jnp.maximum(state.noise * jnp.fmin(level, 1), jnp.minimum(state.noise, found))
    is_known = jnp.isfinite(first - second).any()
    return jnp.where(is_known, (old + jnp.minimum(found, CLEAR**2 * state.noise)) / 2, state.noise)


def _at_center(rows: jax.Array, state: FitState) -> jax.Array:
    """Two values that lie far more apart than noise explains hold a crash, which is the larger."""
    first, second = rows[-2:]
    agree = size_of(first - second) <= CLEAR**4 * state.noise
    lesser = jnp.where(size_of(first) < size_of(second), first, second)
    return jnp.where(agree, finite_mean(rows[-2:].T), lesser)


def read_singly(rows: jax.Array, state: FitState) -> Reading:
    own = _at_center(rows, state)
    changes = rows[:-2] - own[None]
    sizes = jax.vmap(size_of)(changes)
    is_wild = sizes > 1e4 * sizes.min(where=sizes > 0, initial=jnp.inf) + size_of(
        state.base.residuals
    )
    changes = jnp.where(is_wild[:, None], jnp.nan, changes)
    kept = jnp.isfinite(changes).any(axis=1).sum(dtype=own.dtype)
    return Reading(changes, own, jnp.full_like(kept, 0.5), jnp.full_like(own, jnp.nan), kept)


def read_pairs(rows: jax.Array, shift: jax.Array, state: FitState) -> Reading:
    """``shift`` is what the probes' centre adds, where a bound has moved it inwards."""
    (plus, minus), own = rows[:-2].reshape(2, -1, rows.shape[1]), _at_center(rows, state)
    odd, means = (plus - minus) / 2, (plus + minus) / 2 - shift[None]
    even = means - jnp.where(jnp.isnan(own), finite_mean(means.T), own)[None]
    # A pair that bends as much as it slopes, and far more than is usual, has met a crash or a wall.
    usual = 10 * state.scatter.sum() + size_of(state.base.residuals) + size_of(own)
    is_wild = jax.vmap(size_of)(even) > jax.vmap(size_of)(odd) / 2 + CLEAR * usual
    odd, means, even = (jnp.where(is_wild[:, None], jnp.nan, part) for part in (odd, means, even))
    scatter = finite_mean(even.T**2) / 1.5
    kept = jnp.isfinite(odd).any(axis=1).sum(dtype=odd.dtype)
    # The pairs' means have far less noise than one measurement, but are biased by curvature.
    averages = (jnp.nansum(scatter) < 2 * CLEAR * state.error) & (kept > 0)
    mean = finite_mean(jnp.concatenate([means, own[None]]).T)
    center = jnp.where(averages | jnp.isnan(own), mean, own)
    changes = jnp.concatenate([odd, jnp.full_like(odd, jnp.nan)])
    return Reading(changes, center, jnp.where(averages, 1 / (2 * kept + 2), 0.5), scatter, kept)


def judged(state: FitState, reading: Reading) -> tuple[FitState, jax.Array]:
    """The state with its next base and radius, and whether the proposed point holds."""
    base, step = state.base, (state.x - state.base.x) / state.scales
    expected = base.residuals + product(state.jacobian, step)
    found = jnp.where(jnp.isnan(reading.center), expected, reading.center)
    before = jnp.where(jnp.isnan(base.residuals), found, base.residuals)
    expected = jnp.where(jnp.isnan(expected), found, expected)
    noise = state.error * reading.noise_share
    level = size_of(before)
    margin = noise + CLEAR * jnp.sqrt(8 * level * noise / found.size)
    fall, promised = level - size_of(found), level - size_of(expected)
    holds = jnp.isfinite(reading.center).any() & ((fall >= -margin) | ~step.any())
    is_good, is_poor = fall > 0.7 * promised - margin, fall < 0.25 * promised - margin
    length = jnp.linalg.norm(step)
    radius = jnp.where(
        is_good & (fall > margin), jnp.maximum(state.radius, 2 * length), state.radius
    )
    radius = jnp.where((is_poor | ~holds) & (length > 0), length / 2, radius)
    # While the predictions hold, they carry the earlier readings along.
    error = size_of(found - expected)
    explained = noise * (1 + 1 / base.count) / (error + jnp.finfo(error.dtype).tiny)
    weight = jnp.maximum(1 - 1.5 * explained, 1 / (base.count + 1))
    weight = jnp.where(noise > 0, weight, 1)
    new = Base(state.x, expected + weight * (found - expected), 1 / weight)
    base = choose(holds, new, base)
    return state._replace(base=base, radius=radius, is_trusted=holds & is_good), holds
