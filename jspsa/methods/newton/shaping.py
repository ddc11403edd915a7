"""How the default Newton iteration sets its probes and steps: at first, and after each block."""

import math

import jax
import jax.numpy as jnp

from jspsa._core.space import smallest_reach
from jspsa._core.structs import Scalar
from jspsa.estimators.hessian import HessianEstimator, product
from jspsa.methods.base import Settings
from jspsa.methods.newton import linalg, walls
from jspsa.methods.newton.definite import Spectrum
from jspsa.methods.newton.model import Model, Totals
from jspsa.methods.newton.phase import ENDLESS, NewtonPhase
from jspsa.methods.newton.recursions import Stable, eigenvalue_error, free_entries
from jspsa.methods.noise import rounding

# The level is this many times the error that noise would leave in an unaveraged eigenvalue.
_CONTRAST = 2.2
_AXIS_CONTRAST = 10.0
# Bold first steps would scatter the iterate along flat directions, where noise then keeps it. So
# the first model overstates the curvature, once for each so many steps a parameter.
_STEPS_PER_CAUTION = 25
_MOST_CAUTION = 4.0
# Far from the minimum, a probe's rise from curvature is this share of that from slope.
_RISE_PER_SLOPE = 0.15
# The clock's pace while the iterates wander: the step size then falls as 1 / (pace k).
_PACE = 0.5
# The cosine between successive blocks' gradients at which the clock stands still.
_PROGRESS = 0.25
# The probes change shape this many times as fast as the estimate renews, up to a share a block.
_AGILITY = 3.0
_FASTEST_CHANGE = 0.75
# The same for the gradient at a wall, against the running averages.
_FORCE_AGILITY = 1.5
# A block is taken back if the loss rose by this many standard deviations, and by two probes' rise.
_BLUNDER = 10.0
# A model is scaled down at once if the measured curvature is below this share of its error.
_INFLATED = 0.1
# Uncertainty above the level would shrink the probes for ever, and so add to itself.
_MOST_UNCERTAINTY = 0.5


def first_model(phase: NewtonPhase, recursion: Stable, x: jax.Array, settings: Settings) -> Model:
    """The calibration's diagonal model. The first ``reshape`` fills in the zeros."""
    caution = jnp.clip(phase.steps / (_STEPS_PER_CAUTION * x.size), 1, _MOST_CAUTION)
    caution = jnp.where(phase.steps == ENDLESS, 1, caution)
    settings = settings | {"curvature": caution.astype(x.dtype) * settings["curvature"]}
    scales, typical = settings["scales"], settings["curvature"].mean()
    distance = jnp.linalg.norm(settings["slope"] / typical)
    wanted = jnp.minimum(2 * _RISE_PER_SLOPE * distance / x.size, 0.3 / math.sqrt(x.size))
    c = jnp.maximum(settings["c"], wanted)
    hessian = phase.first_hessian(settings, scales) / typical
    zero, vector, matrix = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros_like(hessian)
    # How far a parameter must move alone to raise the loss above the noise; at least a probe.
    units = scales * jnp.maximum(
        settings["c"], jnp.sqrt(_AXIS_CONTRAST * settings["noise"] / typical)
    )
    box = walls.Walls(vector > 0, units, vector, vector, vector, matrix, zero + 1)
    return Model(
        basis=jnp.diag(c * scales),
        level=typical * c**2,
        hessian=hessian,
        memory=recursion.start(x.dtype),
        trace=zero + x.size,
        gain=matrix,
        clock=zero,
        noise=settings["noise"],
        scales=units,
        start=x,
        anchor=x,
        heading=vector,
        walls=None if phase.space.lower is None else box,
    )


def reshape(
    phase: NewtonPhase,
    recursion: Stable,
    k: jax.Array,
    x: jax.Array,
    old: Model,
    totals: Totals,
    values: jax.Array,
) -> tuple[jax.Array, Model]:
    """A step, off a saddle or back from a blunder, and the next block's model.

    The last of ``values`` was measured at the anchor, and the others at ``x``.
    """
    values, before = values[:-1], values[-1]
    blunder = values.min() - before > _BLUNDER * old.noise + x.size * old.level
    dual = linalg.triangular_inverse(old.basis)
    clock = _next_clock(old.clock, product(old.heading, old.basis), totals)
    heading = product(totals.mean(totals.gradient), dual)
    # While the iterates travel the Hessian changes, and old measurements must not pile up.
    memory = old.memory._replace(settled=jnp.minimum(old.memory.settled, clock / _PACE))
    weight = recursion.weight_at(memory, x.size)
    # The share of the running averages that this block makes up.
    news = totals.iterations / (2 * totals.iterations + clock + 1)
    noise = _next_noise(old.noise, values, jnp.where(blunder, 0, news))

    # How far each parameter can move alone within the probes' ellipsoid.
    widths = 1 / linalg.lengths(dual.T)
    # Probes keep a quarter of the digits above the rounding of both x and the loss.
    margin = jnp.maximum(phase.space.resolution**-0.25, 8)
    blur = jnp.max(margin * smallest_reach(x, phase.space.resolution) / widths)
    rounded = rounding(values[0]) * float(jnp.finfo(x.dtype).eps) ** -0.25
    # The power is that of the usual decay of c^2, for a weight that falls as 1 / k.
    error = jnp.fmax(noise * weight**0.2, rounded)
    growth = _growth(phase.estimator, old, totals, error)
    deflation = jnp.where(blunder, 1, _deflation(totals, growth))
    growth = jnp.where(blunder, 0, growth / deflation)
    growth = jnp.clip(jnp.maximum(growth, blur**2), 1 / 8, 4)
    stretch = jnp.sqrt(growth)
    model = old._replace(
        basis=old.basis * stretch, level=old.level * deflation * growth, noise=noise
    )
    model = model._replace(memory=memory, clock=clock, heading=heading)
    model = model._replace(anchor=jnp.where(blunder, old.anchor, x))

    uncertainty = recursion.uncertainty(memory, phase.estimator, x.size)
    spectrum = phase.positive_definite(old.hessian, k, jnp.minimum(uncertainty, _MOST_UNCERTAINTY))
    escape = product(model.basis, _escape(spectrum, uncertainty, totals))
    definite = spectrum.matrix(spectrum.values)

    # A flat direction would get endless probes, or more elongated ones than the dtype can hold.
    limit = jnp.maximum(2 * old.scales, 0.02 * jnp.abs(x - old.start))
    limit = jnp.minimum(limit, widths * stretch * (0.3 / math.sqrt(jnp.finfo(x.dtype).eps)))
    if old.walls is not None:
        unit = dual * widths
        # Only a curvature that is beyond doubt may narrow a probe, or doubt would feed on itself.
        curvature = jnp.abs(jnp.sum(unit * product(old.hessian, unit), axis=0)) - uncertainty / 2
        natural = widths * stretch / jnp.sqrt(jnp.maximum(curvature, 1e-3))
        box, within = walls.survey(phase.space, old.walls, x, natural, limit)
        boost = (totals.iterations + 1) / (jnp.maximum(totals.coverage, totals.iterations / 4) + 1)
        force = box.force + _FORCE_AGILITY * news * boost * old.level * heading
        force = jnp.where(box.held & walls.movable(phase.space), force, 0)
        box = box._replace(force=force, boost=boost)
        model, limit = model._replace(walls=box), within

    rate = _AGILITY * weight * totals.iterations / free_entries(x.size)
    rate = jnp.where(k == 0, 0.999, jnp.minimum(rate, _FASTEST_CHANGE))
    model = _turned(phase, model, definite, limit, rate)
    sound = jnp.isfinite(model.gain).all() & jnp.isfinite(model.hessian).all()
    model = jax.tree.map(lambda new, old: jnp.where(sound, new, old).astype(old.dtype), model, old)
    return jnp.where(blunder, old.anchor - x, jnp.where(sound, escape, 0)), model


def _turned(
    phase: NewtonPhase, model: Model, definite: jax.Array, limit: jax.Array, rate: jax.Array
) -> Model:
    """The model in a basis whose metric has moved by ``rate`` towards the one wanted."""
    limited = model.basis / limit[:, None]
    wanted = definite + product(limited.T, limited)
    change = linalg.inverse_root(
        rate * wanted + (1 - rate) * jnp.eye(limit.size, dtype=limit.dtype)
    )
    basis, hessian = product(model.basis, change), linalg.congruent(model.hessian, change)
    definite = linalg.congruent(definite, change)
    stiffness = phase.stiffness(definite, model.clock)
    model = model._replace(basis=basis, hessian=hessian, trace=jnp.diagonal(definite).sum())
    if model.walls is None:
        return model._replace(gain=product(basis, linalg.definite_inverse(stiffness)))
    # Parameters are held along the axes, so the inverse is taken there, in units that suit each.
    dual = linalg.triangular_inverse(basis)
    widths = 1 / linalg.lengths(dual.T)
    unit = dual * widths
    stiffness = walls.decoupled(linalg.congruent(stiffness, unit), model.walls.held)
    gain = widths[:, None] * product(linalg.definite_inverse(stiffness), unit.T)
    pull = product(model.walls.force / model.level, basis)
    box = model.walls._replace(pull=pull, drift=-product(gain, pull))
    return model._replace(gain=gain, walls=box._replace(coupling=product(hessian, dual)))


def _next_clock(clock: jax.Array, before: jax.Array, totals: Totals) -> jax.Array:
    """The step shrinks while successive blocks' gradients disagree, and recovers while they agree.

    After Kesten, "Accelerated stochastic approximation".
    """
    lengths = jnp.linalg.norm(totals.gradient) * jnp.linalg.norm(before)
    # A block shorter than the dimension sees too little of the gradient to agree as well.
    progress = _PROGRESS * jnp.clip(totals.iterations / (1.5 * before.size), 0.2, 1)
    agreement = jnp.where(lengths > 0, product(totals.gradient, before) / lengths / progress, 1)
    return jnp.maximum(clock + _PACE * totals.iterations * (1 - jnp.clip(agreement, -3, 3)), 0)


def _next_noise(noise: jax.Array, values: jax.Array, share: jax.Array) -> jax.Array:
    offsets = values - values[0]
    deviation = linalg.lengths(offsets - offsets.mean()) / math.sqrt(values.size - 1)
    return jnp.where(jnp.isfinite(deviation), noise + share * (deviation - noise), noise)


def _growth(
    estimator: HessianEstimator, model: Model, totals: Totals, noise: jax.Array
) -> jax.Array:
    """The factor that takes the level to where curvature stands out from noise and slope."""
    size = model.start.size
    # Noise or a rough loss shows in the curvature too, and must not pass for slope.
    slope = totals.mean(
        jnp.maximum(totals.slope - jnp.minimum(totals.residual, totals.curvature), 0)
    )
    error = estimator.curvature_noise * estimator.variance * eigenvalue_error(estimator, size, 1.0)
    floor = _CONTRAST * error * noise / model.level
    # On a plateau nothing at all is seen, and smaller probes would never find its edge.
    return jnp.maximum(jnp.where(totals.slope > 0, 2 * _RISE_PER_SLOPE * slope / size, 1), floor)


def _deflation(totals: Totals, growth: jax.Array) -> jax.Array:
    """The factor on a model that expected far more curvature than the probes met, else 1.

    The recursion would need ``p^2`` iterations for each halving of such an error.
    """
    share = totals.curvature / totals.residual
    return jnp.where(share < _INFLATED, jnp.clip(jnp.maximum(share, growth), 1e-10, 1), 1)


def _escape(spectrum: Spectrum, uncertainty: Scalar, totals: Totals) -> jax.Array:
    """One probe length along clearly negative curvature: at a saddle no gradient would leave."""
    lowest = jnp.arange(spectrum.signed.size) == jnp.argmin(spectrum.signed)
    direction = jnp.where(lowest, spectrum.vectors, 0).sum(axis=1)
    clear = (spectrum.signed.min() < -2 * uncertainty) & (totals.iterations > 0)
    return clear * jnp.where(product(direction, totals.gradient) > 0, -direction, direction)
