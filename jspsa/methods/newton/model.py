"""What the default Newton iteration knows of the loss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa.methods.newton.linalg import congruent, triangular_inverse
from jspsa.methods.newton.recursions import Residuals
from jspsa.methods.newton.walls import Walls


class Model(NamedTuple):
    """A quadratic model of ``loss(x + basis @ z) / level``, whose Hessian is kept near ``I``.

    Probes are drawn with unit variance in ``z``, so ``level`` is twice their rise per parameter.
    """

    #: Upper triangular.
    basis: jax.Array
    level: jax.Array
    hessian: jax.Array
    memory: Residuals
    #: That of the positive definite matrix.
    trace: jax.Array
    #: Turns a gradient in ``z`` into a step in ``x``.
    gain: jax.Array
    #: Runs while the iterates wander rather than travel. The step size falls as its inverse.
    clock: jax.Array
    noise: jax.Array
    scales: jax.Array
    start: jax.Array
    #: Where this block began.
    anchor: jax.Array
    #: Along the mean gradient of the block before, over ``x``.
    heading: jax.Array
    walls: Walls | None

    def plain_hessian(self) -> jax.Array:
        """The estimate in the units of ``x`` and of the loss."""
        return congruent(self.hessian, triangular_inverse(self.basis) * jnp.sqrt(self.level))


class Totals(NamedTuple):
    """Sums over a block's iterations, in the model's units."""

    iterations: jax.Array
    #: That of the probes' squared shares of their full length.
    coverage: jax.Array
    #: These three are of absolute values.
    slope: jax.Array
    curvature: jax.Array
    residual: jax.Array
    gradient: jax.Array

    @classmethod
    def empty(cls, x: jax.Array) -> "Totals":
        zero = jnp.zeros((), x.dtype)
        return cls(zero, zero, zero, zero, zero, jnp.zeros_like(x))

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*map(jnp.add, self, other))

    def mean(self, total: jax.Array) -> jax.Array:
        return total / jnp.maximum(self.iterations, 1)
