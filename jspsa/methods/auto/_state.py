"""What the default method carries from one iteration to the next, and where it begins."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._structs import PyTree, struct
from jspsa.constraints import Space
from jspsa.methods.auto._bias import Bias
from jspsa.methods.auto._domain import Domain
from jspsa.methods.auto._metric import Metric, frame, square
from jspsa.methods.base import Settings

_FIRST_TRUST = 2.0
FIRST_CONTRAST = 20.0
SMALLEST_TRUST = 0.02


def choose(condition: jax.Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@struct
class State:
    """Positions are in the parameters' own units, and other vectors in calibrated units."""

    domain: Domain
    metric: Metric
    squeeze: jax.Array | None  # How far nearby bounds have narrowed it along each parameter.
    bits: jax.Array  # The random bits of the current cycle of frames.
    frame: jax.Array  # The next sweep's whitened directions.

    start: jax.Array
    position: jax.Array  # The centre of the next sweep.
    average: jax.Array
    base: jax.Array  # The last accepted centre.
    base_gradient: jax.Array
    trust: jax.Array  # The longest step allowed, in probe radii.

    gain: jax.Array  # The share of a Newton step that is taken.
    path: jax.Array  # The fading sum of recent Newton steps, reversed.
    power: jax.Array  # Their mean square.

    noise: jax.Array  # At the centre.
    probe_noise: jax.Array
    quieter: jax.Array  # The share of recent sweeps that found much less noise than that.
    levels: jax.Array  # Half the whitened curvature, as outer and as inner probes find it.
    doubts: jax.Array  # Their standard errors.
    contrast: jax.Array  # The outer level that is aimed at, over the noise.
    ceiling: jax.Array  # On the contrast, since wider probes were seen to do harm.
    recent_value: jax.Array  # The loss at the last few centres, and the lowest that this has been.
    record_value: jax.Array
    kinks: jax.Array  # The share of recent sweeps that met a kink.

    last_position: jax.Array  # The sweep before, accepted or not, to compare the two radii.
    last_gradient: jax.Array
    last_power: jax.Array
    advantage: jax.Array  # The log of the inner probes' variance over the outer probes'.
    bias: Bias
    bias_level: jax.Array  # The level at which `bias` holds.

    anchor: jax.Array  # Under common random numbers: a probe to measure again, and its rise.
    anchor_rise: jax.Array

    exact: jax.Array  # Whether repeated measurements have always agreed.
    improving: jax.Array  # Whether the last centre was the best point so far.
    best: jax.Array
    best_value: jax.Array

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    def whiten_move(self, origin: jax.Array) -> jax.Array:
        """The way from ``origin`` to the centre, in probe radii."""
        return self.metric.whiten((self.position - origin) / self.domain.scales)

    @property
    def kinked(self) -> jax.Array:
        """From 0 for a smooth loss to 1 for one with kinks."""
        return jnp.clip(2.5 * self.kinks - 0.5, 0, 1)

    @property
    def descending(self) -> jax.Array:
        """Whether the steps, not the noise, are what holds the probes this wide."""
        clear = self.levels[0] / self.noise > 10 * self.contrast
        # Rounding to whole numbers is a noise of its own, until they are held.
        return clear if self.domain.whole is None else clear & ~jnp.isnan(self.domain.whole).all()

    @property
    def flattening(self) -> jax.Array:
        """The inner probes' curvature over the outer ones', as far as it is sure to exceed one."""
        return jnp.maximum((self.levels[1] - self.doubts[1]) / (self.levels[0] + self.doubts[0]), 1)

    def is_finite(self) -> jax.Array:
        vectors = self.position, self.path, self.bias.gap, self.last_gradient, self.frame[0]
        numbers = self.gain, self.power, self.trust, self.contrast, self.bias.variance
        return jnp.isfinite(jnp.concatenate([*vectors, self.levels, jnp.stack(numbers)])).all()


def first_state(
    x: jax.Array, settings: Settings, space: Space, directions: int, *, crn: bool
) -> State:
    """Begin from what either survey reported."""
    scales, curvature, noise = settings["scales"], settings["curvature"], settings["noise"]
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    if "gradient" in settings:
        # The axis survey has measured a whole gradient, so half a step comes free.
        radius, newton = zero + 1, settings["gradient"] / curvature
        step = -newton * jnp.minimum(1, _FIRST_TRUST / jnp.sqrt(square(newton))) / 2
    else:
        distance = jnp.sqrt(square(settings["slope"] / curvature))
        radius, step = jnp.maximum(settings["c"] * math.sqrt(x.size), distance / 3), zeros
    position = space.project(x + step * scales)
    level = curvature.mean() / 2
    domain = Domain.of(space, scales, level)
    lengths = jnp.clip(zeros + radius, *domain.limits(space, position))
    # No key comes before the first sweep, so a fixed hash stands in for its random bits.
    bits = (jnp.arange(1, x.size + 1, dtype=jnp.uint32) ** 3 * jnp.uint32(0x9E3779B9)) >> 17
    return State(
        domain=domain,
        metric=Metric.diagonal(lengths, full=directions == x.size),
        squeeze=None if space.lower is None else lengths / radius,
        bits=bits,
        frame=frame(bits, zero, directions, zeros),
        start=x,
        position=position,
        average=x,
        base=x,
        base_gradient=zeros,
        trust=zero + _FIRST_TRUST,
        gain=zero + 1,
        path=zeros,
        power=zero,
        noise=noise,
        probe_noise=noise,
        quieter=zero,
        levels=jnp.full(2, level * radius**2),
        doubts=jnp.full(2, noise),
        contrast=zero + FIRST_CONTRAST,
        ceiling=zero + 1e6,
        recent_value=zero,
        record_value=zero + jnp.inf,
        kinks=zero + 0.2,
        last_position=x,
        last_gradient=zeros,
        last_power=zero + 1,
        advantage=zero,
        bias=Bias(zeros, zero + 1e3, zero),
        bias_level=level * radius**2,
        anchor=x,
        anchor_rise=zero,
        exact=jnp.asarray(not crn),
        improving=jnp.asarray(False),
        best=x,
        best_value=zero + jnp.inf,
    )
