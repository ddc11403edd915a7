"""Where the probes lie, and what their ranks say about the step, the widths and the shape.

This is a mirrored evolution strategy. See Hansen, "The CMA evolution strategy: a tutorial"; Wang,
Emmerich and Bäck, "Mirrored orthogonal sampling for covariance matrix adaptation evolution
strategies"; and Beyer and Sendhoff, "Simplify your covariance matrix adaptation evolution
strategy", whose update needs no factorization.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa.estimators.hessian import product
from jspsa.methods import constants
from jspsa.perturbations import rademacher


@functools.partial(jax.jit, static_argnames="pairs")  # So that ask and tell share one trace.
def draw_directions(key: jax.Array, pairs: int, like: jax.Array) -> jax.Array:
    """A direction a row, with entries of unit variance. Among many, signs are nearly orthogonal."""
    if like.size > constants.MOST_SHAPED:
        return rademacher().sample(key, (pairs, like.size), like.dtype)
    rows = min(pairs, like.size)
    shape = (rows, math.ceil(pairs / rows), like.size)
    drawn = jax.random.normal(key, shape, jnp.float32).astype(like.dtype)
    if like.size == 1:
        return drawn[0] * jax.lax.rsqrt(jnp.mean(drawn**2))
    return jax.vmap(_orthogonalized, 1)(drawn).reshape(-1, like.size)[:pairs] * math.sqrt(like.size)


def _orthogonalized(drawn: jax.Array) -> jax.Array:
    """Gram and Schmidt's method. Each row comes first once, and is then taken out of the others."""

    def take_out(rows: jax.Array, _: None) -> tuple[jax.Array, None]:
        dots = jnp.sum(rows * rows[:1], axis=1, keepdims=True)
        return jnp.concatenate([rows[1:] - dots[1:] / (dots[:1] + tiny) * rows[:1], rows[:1]]), None

    tiny = jnp.finfo(drawn.dtype).tiny
    rows, _ = jax.lax.scan(take_out, drawn, length=len(drawn))
    return rows * jax.lax.rsqrt(jnp.sum(rows**2, axis=1, keepdims=True) + tiny)


class Weights(NamedTuple):
    """By rank, best first. Those of the step sum to one, and the others to zero."""

    step: np.ndarray
    shape: np.ndarray
    #: A step that weighs all ranks evenly. It loses less to noise, and is as long by chance.
    even_step: np.ndarray

    @classmethod
    def of(cls, pairs: int) -> "Weights":
        raw = np.log((pairs + 0.5) / np.arange(1, 2 * pairs + 1))
        better, worse = np.maximum(raw, 0), np.minimum(raw, 0)
        step, line = better / better.sum(), np.linspace(1, -1, 2 * pairs)
        return cls(step, step - worse / worse.sum(), line * step.std() / line.std())

    @property
    def parents(self) -> float:
        """How many probes a step in effect averages."""
        return float(1 / np.sum(self.step**2))

    @property
    def step_variance(self) -> float:
        """That of each entry of a step, if the ranks are chance."""
        return float(self.step.size * np.var(self.step, ddof=1))

    def by_pair(self, values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each direction's three weights. Equal values share theirs."""
        below = (values[:, None] > values[None]).sum(axis=1)[:, None]
        up_to = (values[:, None] >= values[None]).sum(axis=1)[:, None]
        places = jnp.arange(values.size)[None]
        shares = ((below <= places) & (places < up_to)).astype(values.dtype)
        shares /= shares.sum(axis=1, keepdims=True)
        weights = product(shares, jnp.asarray(np.stack(self, 1), values.dtype))
        plus, minus = weights.reshape(2, -1, 3)
        return (plus - minus)[:, 0], (plus + minus)[:, 1], (plus - minus)[:, 2]


class Distribution(NamedTuple):
    """A probe is ``centre + widths * (shape @ direction)``. The rows of ``shape`` have length 1."""

    widths: jax.Array
    shape: jax.Array | None
    #: Fading sums of the recent steps, in units of their spread by chance.
    width_path: jax.Array
    shape_path: jax.Array

    @classmethod
    def of(cls, widths: jax.Array) -> "Distribution":
        is_shaped = widths.size <= constants.MOST_SHAPED
        shape = jnp.eye(widths.size, dtype=widths.dtype) if is_shaped else None
        return cls(widths, shape, jnp.zeros_like(widths), jnp.zeros_like(widths))

    def shaped(self, directions: jax.Array) -> jax.Array:
        return directions if self.shape is None else product(directions, self.shape.T)

    def offsets(self, directions: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.widths, directions.shape) * self.shaped(directions)

    def reshaped(self, shape: jax.Array) -> "Distribution":
        """The same probes as ``shape`` would give, with its rows' lengths moved into the widths."""
        lengths = jnp.sqrt(jnp.sum(shape**2, axis=1))
        return self._replace(widths=self.widths * lengths, shape=shape / lengths[:, None])

    def rounded(
        self, weights: Weights, first_widths: jax.Array, strength: jax.Array
    ) -> "Distribution":
        """The longest axes of the probes' ellipsoid shortened, in units of ``first_widths``."""
        if self.shape is None:
            return self
        size = first_widths.size
        rate = strength * weights.parents / (size + 2) ** 2 / size**0.5
        relative = self.widths / first_widths
        relative /= relative.max()
        full = relative[:, None] * self.shape * jax.lax.rsqrt(jnp.mean(relative**2))
        return self.reshaped(
            (1 + rate) * self.shape - rate * product(self.shape, product(full.T, full))
        )

    def learn(
        self, weights: Weights, directions: jax.Array, step: jax.Array, merits: jax.Array
    ) -> tuple["Distribution", jax.Array]:
        """The new shape and paths, and the logarithm of the growth that the path asks for."""
        size, parents = step.size, weights.parents
        fading = min((parents + 2) / (size + parents + 5), 1)
        width_path = _faded(self.width_path, step, fading, weights)
        growth = fading / (1 + fading) * (jnp.mean(width_path**2) - 1) / 2
        shape_fading = (4 + parents / size) / (size + 4 + 2 * parents / size)
        path = _faded(self.shape_path, step, shape_fading, weights)
        stretch = product(merits, self.shaped(directions) ** 2)
        rate = constants.WIDTHS_RATE * parents / (size + constants.WIDTHS_SIZE)
        widths = self.widths * jnp.exp(rate / 2 * jnp.clip(stretch - stretch.mean(), -2, 2))
        new = Distribution(widths, self.shape, width_path, path)
        if self.shape is None:
            return new, growth
        of_path = 1 / ((size + 1.3) ** 2 + parents)
        of_ranks = (parents - 1.5 + 1 / parents) / ((size + 2) ** 2 + parents)
        rows = jnp.concatenate([path[None], directions])
        rates = jnp.concatenate([jnp.full(1, of_path, step.dtype), of_ranks * merits])
        change = product(self.shaped(rows).T, rates[:, None] * rows)
        return new.reshaped(self.shape * jnp.exp(-of_path * jnp.mean(path**2)) + change), growth


def _faded(path: jax.Array, step: jax.Array, rate: float, weights: Weights) -> jax.Array:
    return (1 - rate) * path + math.sqrt(rate * (2 - rate) / weights.step_variance) * step
