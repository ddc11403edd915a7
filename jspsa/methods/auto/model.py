"""A quadratic through the latest measurements, and the step and the shape that it suggests.

The fit is a Gaussian process with a polynomial kernel, so it works from the first few points, and
its cubic terms absorb what would otherwise bias the quadratic ones.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jspsa._core.structs import choose
from jspsa._tracing.lapack import where_due
from jspsa.estimators.hessian import product
from jspsa.methods import constants
from jspsa.methods.auto.distribution import Distribution
from jspsa.methods.noise import failed_value

# Heights and squared distances beyond this, in the model's units, teach it nothing.
_FARTHEST = 1e3
# The damping of a step, in units of the gradient over the radius. The last always fits.
_DAMPINGS = np.r_[1e-9, np.geomspace(1e-4, 4, 23)]


class Model(NamedTuple):
    """``offset + unit * (u @ gradient + u @ hessian @ u)``, with ``u = (x - origin) @ whiten``.

    A probe lies at ``|u| = 1``.
    """

    origin: jax.Array
    whiten: jax.Array
    offset: jax.Array
    unit: jax.Array
    gradient: jax.Array
    hessian: jax.Array

    def predict(self, points: jax.Array) -> jax.Array:
        u = jnp.clip(product(points - self.origin[None], self.whiten), -_FARTHEST, _FARTHEST)
        slopes = self.gradient[None] + product(u, self.hessian)
        return self.offset + self.unit * jnp.sum(u * slopes, axis=1)


class Advice(NamedTuple):
    """The step to the minimum within the radius, and a better shape."""

    step: jax.Array
    #: The step's length in probe lengths, and the decrease that it promises.
    length: jax.Array
    decrease: jax.Array
    shape: jax.Array


class Memory(NamedTuple):
    """The latest points and their values, newest first, and the model fitted to them."""

    points: jax.Array
    values: jax.Array
    model: Model
    #: The running share of the spread of fresh values that the model has predicted.
    trust: jax.Array

    @classmethod
    def empty(cls, x: jax.Array, per_iteration: int) -> "Memory":
        coefficients = (x.size + 1) * (x.size + 2) // 2
        count = max(int(constants.POINTS_PER_COEFFICIENT * coefficients), 2 * per_iteration)
        count = min(count, constants.MOST_POINTS)
        zero, matrix = jnp.zeros((), x.dtype), jnp.zeros((x.size, x.size), x.dtype)
        model = Model(x, matrix, zero, zero, jnp.zeros_like(x), matrix)
        return cls(jnp.tile(x, (count, 1)), jnp.full(count, failed_value(x), x.dtype), model, zero)

    def forgotten(self) -> "Memory":
        """Points with failed values count for nothing, so they can stay."""
        values, zero = jnp.full_like(self.values, failed_value(self.values)), 0 * self.trust
        return Memory(self.points, values, self.model._replace(unit=zero), zero)

    def add(self, points: jax.Array, values: jax.Array) -> "Memory":
        return self._replace(
            points=jnp.concatenate([points, self.points[: -len(points)]]),
            values=jnp.concatenate([values, self.values[: -len(points)]]),
        )


def refit(
    memory: Memory,
    distribution: Distribution,
    origin: jax.Array,
    unit: jax.Array,
    noise: jax.Array,
    rate: jax.Array,
    is_due: jax.Array,
) -> tuple[Model, Advice]:
    """Fit round ``origin``, in ``unit``. The shape moves by ``rate`` towards the Hessian's."""
    assert distribution.shape is not None
    unchanged = memory.model, Advice(0 * origin, 0 * unit, 0 * unit, distribution.shape)
    data = memory._replace(model=None)  # type: ignore[arg-type]
    model, advice = where_due(_advice, is_due, data, distribution, origin, unit, noise, rate)
    total = advice.step + advice.shape.sum() + advice.decrease
    return choose(is_due & jnp.isfinite(total + model.offset).all(), (model, advice), unchanged)


@jax.jit  # Traced once, and not for each platform.
def _advice(
    memory: Memory,
    distribution: Distribution,
    origin: jax.Array,
    unit: jax.Array,
    noise: jax.Array,
    rate: jax.Array,
) -> tuple[Model, Advice]:
    assert distribution.shape is not None
    size, shape = origin.size, distribution.shape
    # An LU factorization would take longer to compile.
    q, r = jax.lax.linalg.qr(shape + jnp.finfo(shape.dtype).eps * jnp.eye(size, dtype=shape.dtype))
    inverse = jax.lax.linalg.triangular_solve(r, q.T, left_side=True)
    whiten = inverse.T / (distribution.widths[:, None] * math.sqrt(size))
    model = _fit(memory, origin, whiten, unit, noise)
    vectors, curvatures = jax.lax.linalg.eigh(model.hessian, symmetrize_input=False)
    step, length, decrease = _step(product(model.gradient, vectors), curvatures)
    move = distribution.offsets(product(vectors, step)) * math.sqrt(size)
    sizes = jnp.abs(curvatures)
    sizes = jnp.log(sizes + constants.FLATTEST * sizes.mean() + jnp.finfo(sizes.dtype).tiny)
    turn = product(vectors * jnp.exp(-rate / 2 * (sizes - sizes.mean()))[None], vectors.T)
    return model, Advice(move, length, unit * decrease, product(shape, turn))


def _fit(
    memory: Memory, origin: jax.Array, whiten: jax.Array, unit: jax.Array, noise: jax.Array
) -> Model:
    size, lowest = origin.size, memory.values.min()
    u = product(memory.points - origin[None], whiten)
    heights, squares = (memory.values - lowest) / unit, jnp.sum(u**2, axis=1)
    used = (heights < _FARTHEST) & (squares < _FARTHEST)
    u, heights, squares = jnp.where(used[:, None], u, 0), jnp.where(used, heights, 0), squares
    squares = jnp.where(used, squares, 0)
    # High points count for less, and all for more while the model predicts well.
    doubt = jnp.clip(2 * (1 - memory.trust), 1e-3, 1) * constants.MISFIT
    misfit = doubt**2 * (heights**2 + 1)
    variances = jnp.where(used, misfit + jnp.minimum(noise / unit, _FARTHEST) ** 2, 1)
    linear = constants.LINEAR_PRIOR
    dots = product(u, u.T)
    higher = 1 + constants.CUBIC_PRIOR * dots
    # The last term expects equal curvature every way, which the shape works towards.
    kernel = size * dots * (linear + dots * higher) + linear * (
        linear + jnp.outer(squares, squares)
    )
    kernel = jnp.where(used[:, None] & used[None], kernel, 0)
    margins = max(8 * float(jnp.finfo(kernel.dtype).eps), 1e-10) * kernel
    kernel += jnp.where(jnp.eye(len(kernel), dtype=bool), variances[None] + margins, 0)
    factor = jax.lax.linalg.cholesky(kernel, symmetrize_input=False)
    weights = cho_solve((factor, True), heights)
    hessian = size * product(u.T, weights[:, None] * u)
    hessian += linear * product(weights, squares) * jnp.eye(size, dtype=u.dtype)
    offset = lowest + unit * linear**2 * weights.sum()
    return Model(origin, whiten, offset, unit, size * linear * product(weights, u), hessian)


def _step(slopes: jax.Array, curvatures: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A damped Newton step along the Hessian's axes, with its length and its decrease."""
    scale = jnp.sqrt(jnp.sum(slopes**2)) / constants.RADIUS + jnp.finfo(slopes.dtype).tiny ** 0.5
    convex = curvatures - jnp.minimum(curvatures.min(), 0)
    dampings = scale * _DAMPINGS.astype(slopes.dtype)
    steps = -slopes[None] / (2 * (convex[None] + dampings[:, None]))
    lengths = jnp.sqrt(jnp.sum(steps**2, axis=1))
    step = steps[jnp.argmax(lengths <= constants.RADIUS)]
    return step, jnp.sqrt(jnp.sum(step**2)), -jnp.sum(step * (slopes + step * curvatures))
