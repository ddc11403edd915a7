"""The ellipsoid on which probes lie, shaped so that the loss rises equally all round it.

Vectors come in two frames: in the calibrated units of the parameters, and *whitened*, where the
ellipsoid is the unit sphere and the Hessian a multiple of the identity.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from jspsa._structs import Scalar, struct

# How much of the noise in measured curvatures may reach the shape: in all directions together,
# and in the one that follows the path.
_SHAPE_NOISE = 0.25
_PATH_NOISE = 0.1


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


def square(vector: jax.Array) -> jax.Array:
    return jnp.sum(vector**2, axis=-1)


@struct
class Metric:
    """Semi-axes ``lengths`` along the columns of ``basis``, or along the parameters if None."""

    lengths: jax.Array
    basis: jax.Array | None

    def _rotate(self, vectors: jax.Array) -> jax.Array:
        return vectors if self.basis is None else matmul(vectors, self.basis.T)

    def _unrotate(self, vectors: jax.Array) -> jax.Array:
        return vectors if self.basis is None else matmul(vectors, self.basis)

    def whiten(self, moves: jax.Array) -> jax.Array:
        return self._unrotate(moves) / self.lengths

    def color(self, moves: jax.Array) -> jax.Array:
        return self._rotate(moves * self.lengths)

    def whiten_gradient(self, gradient: jax.Array) -> jax.Array:
        return self._unrotate(gradient) * self.lengths

    def color_gradient(self, gradient: jax.Array) -> jax.Array:
        return self._rotate(gradient / self.lengths)

    def extents(self) -> jax.Array:
        """How far the ellipsoid reaches along each parameter."""
        return self.lengths if self.basis is None else jnp.sqrt(square(self.basis * self.lengths))

    def resized(self, factor: Scalar, least: Scalar, most: Scalar) -> "Metric":
        return dataclasses.replace(self, lengths=jnp.clip(self.lengths * factor, least, most))


def random_frame(key: jax.Array, path: jax.Array) -> jax.Array:
    """A full set of orthonormal rows, the first of them along ``path`` unless that is zero."""
    columns = jax.random.uniform(key, (path.size, path.size), path.dtype, -1, 1)
    columns = columns.at[:, 0].set(jnp.where(square(path) > 0, path, columns[:, 0]))
    return jnp.linalg.qr(columns)[0].T


def partial_frame(seed: jax.Array, batch: jax.Array, count: int, path: jax.Array) -> jax.Array:
    """``count`` nearly orthonormal rows in O(p) memory, the first of them along ``path``.

    The others are rows of a Hartley matrix with random signs. Successive batches take successive
    rows, so no direction is measured twice before every one has been measured once.
    """
    size = path.size
    bits = jax.random.bits(jax.random.key(seed), (size + 1,), jnp.uint32)
    rows = batch.astype(jnp.uint32) * (count - 1) + jnp.arange(count, dtype=jnp.uint32)
    columns = (jnp.arange(size, dtype=jnp.uint32) + bits[-1] % size) % size
    # Beyond 65,536 parameters the product wraps, which leaves the rows random, not orthogonal.
    turns = (rows[:, None] * columns % size).astype(path.dtype) / size
    frame = jnp.cos(2 * math.pi * turns - math.pi / 4) * math.sqrt(2 / size)
    frame = jnp.where(bits[:-1] & 1, frame, -frame)
    length = jnp.sqrt(square(path))
    first = jnp.where(length > 0, path / length, frame[0])
    others = frame[1:] - matmul(frame[1:], first)[:, None] * first
    return jnp.concatenate([first[None], others])


def reshape_full(
    metric: Metric,
    frame: jax.Array,
    excess: jax.Array,
    variance: jax.Array,
    rate: jax.Array,
    secant: tuple[jax.Array, jax.Array, jax.Array],
) -> jax.Array:
    """The new ellipsoid's axes, as columns, after one sweep.

    Args:
        metric: The ellipsoid that was probed.
        frame: The whitened directions.
        excess: The curvature along each over their mean, less one.
        variance: The variance of the noise in ``excess``.
        rate: The most of ``excess`` to correct.
        secant: The last step, the change of the gradient over it, and that change's squared error.
    """
    size = excess.size
    tolerated = jnp.where(jnp.arange(size) == 0, _PATH_NOISE, _SHAPE_NOISE / size)
    ratio = jnp.clip(1 + rate * excess / jnp.maximum(variance / tolerated, 1), 0.25, 100)
    axes = metric.color(frame / jnp.sqrt(ratio)[:, None]).T

    # BFGS in product form. The change is shrunk towards what the ellipsoid predicts, as far as
    # it may be error, and then damped as Powell does to keep the curvature positive.
    step, change, error = secant
    step, change = matmul(frame, step) * jnp.sqrt(ratio), matmul(frame, change) / jnp.sqrt(ratio)
    length = jnp.sqrt(square(step))
    along = jnp.where(length > 0, step / length, 0)
    surprise = (change - step) * length / (length**2 + error)
    bend = matmul(along, surprise)
    surprise *= 0.8 / jnp.maximum(-bend, 0.8)
    curvature = 1 + jnp.maximum(bend, -0.8)
    correction = along / jnp.sqrt(curvature) - (along + surprise) / curvature
    return axes + jnp.outer(matmul(axes, along), correction)


def reshape_diagonal(
    metric: Metric, frame: jax.Array, excess: jax.Array, variance: jax.Array
) -> jax.Array:
    """The new semi-axes: parameters that had more than their share in steep directions shrink."""
    size = frame.shape[1]
    # The path's direction is not random, and coupling between parameters counts as noise.
    excess = excess[1:] - excess[1:].mean()
    rate = 0.1 / jnp.maximum(size * (jnp.mean(excess**2) + variance), 0.1)
    blame = 2 * matmul(excess, size * frame[1:] ** 2 - 1)
    return metric.lengths * jnp.exp(-jnp.clip(rate * blame, -1, 1) / 2)


def fit(axes: jax.Array, least: Scalar, most: Scalar) -> Metric:
    """The metric with these axes (a matrix, or a diagonal), its extents kept within limits."""
    if axes.ndim == 1:
        return Metric(jnp.clip(axes, least, most), None)
    extents = jnp.sqrt(square(axes))
    axes *= (jnp.clip(extents, least, most) / extents)[:, None]
    basis, lengths, _ = jnp.linalg.svd(jnp.where(jnp.isfinite(axes), axes, 0), full_matrices=False)
    smallest = 4 * jnp.finfo(axes.dtype).eps * lengths[0]
    return Metric(
        jnp.where(jnp.isfinite(axes).all(), jnp.maximum(lengths, smallest), jnp.nan), basis
    )
