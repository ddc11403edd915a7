"""The ellipsoid on which probes lie, shaped so that the loss rises equally all round it.

Vectors come in two frames: in the calibrated units of the parameters, and *whitened*, where the
ellipsoid is the unit sphere and the Hessian a multiple of the identity.
"""

import math

import jax
import jax.numpy as jnp

from jspsa._structs import struct

# How much of the noise in measured curvatures may reach the shape: in all directions together,
# and in the one that follows the path.
_SHAPE_NOISE = 0.15
_PATH_NOISE = 0.1


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


def dot(rows: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(rows * vector, axis=-1)


def square(rows: jax.Array) -> jax.Array:
    return dot(rows, rows)


@struct
class Metric:
    """The ellipsoid's conjugate semi-axes, as rows, and their inverse; or two diagonals.

    Both are updated in product form, so nothing is ever factorised.
    """

    axes: jax.Array
    inverse: jax.Array

    @classmethod
    def diagonal(cls, lengths: jax.Array, *, full: bool) -> "Metric":
        return cls(jnp.diag(lengths), jnp.diag(1 / lengths)) if full else cls(lengths, 1 / lengths)

    def whiten(self, moves: jax.Array) -> jax.Array:
        return _apply(moves, self.inverse)

    def color(self, moves: jax.Array) -> jax.Array:
        return _apply(moves, self.axes)

    def whiten_gradient(self, gradients: jax.Array) -> jax.Array:
        return _apply(gradients, self.axes.T)

    def color_gradient(self, gradients: jax.Array) -> jax.Array:
        return _apply(gradients, self.inverse.T)

    def extents(self) -> jax.Array:
        """How far the ellipsoid reaches along each parameter."""
        return self.axes if self.axes.ndim == 1 else jnp.sqrt(square(self.axes.T))

    def widths(self) -> jax.Array:
        """How far it reaches along each parameter's axis, with the others held."""
        return self.axes if self.axes.ndim == 1 else jax.lax.rsqrt(square(self.inverse))

    def scaled(self, factors: jax.Array) -> "Metric":
        """Stretched by a factor along each parameter."""
        return Metric(self.axes * factors, (self.inverse.T / factors).T)


def _apply(rows: jax.Array, matrix: jax.Array) -> jax.Array:
    return rows * matrix if matrix.ndim == 1 else matmul(rows, matrix)


def frame(bits: jax.Array, batch: jax.Array, count: int, path: jax.Array) -> jax.Array:
    """``count`` orthonormal rows, the first of them along ``path`` unless that is zero.

    They are rows of a Hartley matrix, shifted and signed by the random ``bits``. Successive batches
    take successive rows, so no direction is measured twice before all have been measured once.
    """
    size = path.size
    rows = batch.astype(jnp.uint32) * (count - 1) + jnp.arange(count, dtype=jnp.uint32)
    columns = (jnp.arange(size, dtype=jnp.uint32) + (bits[0] >> 1) % size) % size
    # Beyond 65,536 parameters the product wraps, which leaves the rows random, not orthogonal.
    turns = (rows[:, None] * columns % size).astype(path.dtype) / size
    hartley = jnp.cos(2 * math.pi * turns - math.pi / 4) * math.sqrt(2 / size)
    hartley = jnp.where(bits & 1, hartley, -hartley)
    # A reflection takes the first row to the path. Without a path it only changes that row's sign.
    along = _unit(path)
    mirror = _unit(hartley[0] + jnp.where(dot(hartley[0], along) < 0, -along, along))
    return hartley - 2 * dot(hartley, mirror)[:, None] * mirror


def _unit(vector: jax.Array) -> jax.Array:
    length = jnp.sqrt(square(vector))
    return jnp.where(length > 0, vector / length, 0)


def reshape_full(
    metric: Metric,
    frame: jax.Array,
    excess: jax.Array,
    variance: jax.Array,
    secant: tuple[jax.Array, jax.Array, jax.Array],
) -> Metric:
    """The ellipsoid after a sweep of all directions.

    Args:
        metric: The ellipsoid that was probed.
        frame: The whitened directions.
        excess: The curvature along each over their mean, less one.
        variance: The variance of the noise in ``excess``.
        secant: The last step, the change of the gradient over it, and that change's squared error.
    """
    size = excess.size
    tolerated = jnp.where(jnp.arange(size) == 0, _PATH_NOISE, _SHAPE_NOISE / size)
    shrink = jnp.sqrt(jnp.clip(1 + excess / jnp.maximum(variance / tolerated, 1), 0.25, 100))
    axes = matmul(frame, metric.axes) / shrink[:, None]
    inverse = matmul(metric.inverse, frame.T) * shrink

    # BFGS. The change is shrunk towards what the ellipsoid predicts, as far as it may be error,
    # and then damped as Powell does to keep the curvature positive.
    step, change, error = secant
    step, change = dot(frame, step) * shrink, dot(frame, change) / shrink
    length = jnp.sqrt(square(step))
    along = jnp.where(length > 0, step / length, 0)
    surprise = (change - step) * length / (length**2 + error)
    bend = dot(along, surprise)
    surprise *= 0.8 / jnp.maximum(-bend, 0.8)
    root = jnp.sqrt(1 + jnp.maximum(bend, -0.8))
    correction = along / root - (along + surprise) / root**2
    axes += jnp.outer(correction, dot(axes.T, along))
    inverse -= jnp.outer(dot(inverse, correction), root * along)
    # One Newton-Schulz step keeps rounding errors from building up between the two. A shape too
    # extreme for the dtype is refused.
    residual = jnp.eye(size, dtype=axes.dtype) - matmul(axes, inverse)
    sound = jnp.sum(residual**2) < 0.1
    inverse += matmul(inverse, residual)
    return Metric(jnp.where(sound, axes, metric.axes), jnp.where(sound, inverse, metric.inverse))


def reshape_diagonal(
    metric: Metric, frame: jax.Array, excess: jax.Array, variance: jax.Array
) -> Metric:
    """Shrink the parameters that had more than their share in the steeper directions."""
    size = frame.shape[1]
    # The path's direction is not random, and coupling between parameters counts as noise.
    excess = excess[1:] - excess[1:].mean()
    rate = 0.1 / jnp.maximum(size * (jnp.mean(excess**2) + variance), 0.1)
    blame = 2 * matmul(excess, size * frame[1:] ** 2 - 1)
    return metric.scaled(jnp.exp(-jnp.clip(rate * blame, -1, 1) / 2))
