"""The objective of Humber, Ito and Bouton's non-smooth support vector machine."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jspsa._core.checks import check_number, check_positive
from jspsa._core.structs import Scalar, static, struct


@struct
class Problem:
    """One class against the rest, for the unknowns ``u = (w, gamma)``.

    Attributes:
        rows: ``H = diag(d) [A, -1]``, so that ``H u`` holds the margins.
        weights: Each row's weight in the loss.
        p: The exponent of the penalty.
        one_sided: Whether a margin above 1 is free.
    """

    rows: jax.Array
    weights: jax.Array
    p: Scalar
    one_sided: bool = static()

    def margins(self, u: jax.Array) -> jax.Array:
        return jnp.matmul(self.rows, u, precision="highest")

    def shortfalls(self, margins: jax.Array) -> jax.Array:
        return jnp.maximum(1 - margins, 0) if self.one_sided else 1 - margins

    def loss(self, margins: jax.Array) -> jax.Array:
        return jnp.sum(self.weights * self.shortfalls(margins) ** 2) / 2

    def penalty(self, u: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(u[:-1]) ** self.p) + u[-1] ** 2 / 2

    def objective(self, u: jax.Array, beta: Scalar, margins: jax.Array | None = None) -> jax.Array:
        return self.loss(self.margins(u) if margins is None else margins) + beta * self.penalty(u)


def make_problem(
    features: jax.Array, signs: jax.Array, p: Scalar, alpha: Scalar, one_sided: bool
) -> Problem:
    """The problem for labels ``signs``. A row whose sign is 0 is padding and counts for nothing."""
    rows = signs[:, None] * jnp.pad(features, ((0, 0), (0, 1)), constant_values=-1)
    return Problem(rows, jnp.where(signs < 0, alpha, signs), p, one_sided)


def check_exponent(p: Scalar) -> None:
    check_number("p", p, lambda number: 0 < number <= 2, "in (0, 2]")


def svm_objective(
    u: ArrayLike,
    features: ArrayLike,
    labels: ArrayLike,
    *,
    p: Scalar = 1.0,
    beta: Scalar = 1.0,
    alpha: Scalar = 1.0,
    one_sided: bool = True,
) -> jax.Array:
    """What ``SparseSVC`` minimises, as a plain JAX function.

    With the force ``F = features @ w - gamma`` and ``d = +-1``, that is
    ``sum(S * max(0, 1 - d * F)**2) / 2 + beta * (sum(|w|**p) + gamma**2 / 2)``,
    where ``S`` is 1 for ``d = 1`` and ``alpha`` for ``d = -1``.

    Args:
        u: The weights ``w`` followed by the threshold ``gamma``, which is minus the intercept.
        features: One sample a row.
        labels: Positive or True for the class to detect; negative, zero or False for the rest.
        p: The exponent of the penalty, in (0, 2].
        beta: The weight of the penalty.
        alpha: The weight of the rest in the loss.
        one_sided: If False, margins above 1 cost as much as those below.

    Example:
        >>> float(svm_objective([1.0, 0.0], [[2.0], [-0.5]], [1, -1], p=1, beta=3))
        3.125
    """
    check_exponent(p)
    check_positive("beta", beta)
    check_positive("alpha", alpha)
    u, features, labels = jnp.asarray(u), jnp.asarray(features), jnp.asarray(labels)
    if features.ndim != 2 or (labels.shape, u.shape) != (
        features.shape[:1],
        (features.shape[1] + 1,),
    ):
        raise ValueError(
            "`features` must have the shape (n, m), `labels` (n,) and `u` (m + 1,), the weights "
            f"and then the threshold, but they have {features.shape}, {labels.shape} and {u.shape}."
        )
    signs = jnp.where(labels > 0, 1, -1).astype(jnp.result_type(u, features, 0.0))
    return make_problem(features, signs, p, alpha, one_sided).objective(u, beta)
