"""What the two Newton iterations share."""

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import Scalar, struct
from jspsa.estimators.hessian import HessianEstimator
from jspsa.gains import Schedule
from jspsa.methods.base import Phase, Settings
from jspsa.methods.newton.definite import DefiniteMap

#: The steps of an optimizer, whose user may stop it at any time.
ENDLESS = 2**30


@struct
class NewtonPhase(Phase):
    """The parts of a Newton iteration. Without ``a`` the step size is automatic."""

    steps: int
    space: Space
    estimator: HessianEstimator
    positive_definite: DefiniteMap
    a: Schedule | None
    initial_hessian: jax.Array | None
    max_step: Scalar | None

    @property
    def num_points(self) -> int:
        return self.estimator.num_points

    def first_hessian(self, settings: Settings, scales: jax.Array) -> jax.Array:
        """The user's initial Hessian, or else the calibration's, over ``x / scales``."""
        if self.initial_hessian is None:
            return jnp.diag(settings["curvature"])
        return (self.initial_hessian * jnp.outer(scales, scales)).astype(scales.dtype)

    def stiffness(self, definite: jax.Array, clock: Scalar) -> jax.Array:
        """The matrix ``K`` of the step ``-K^-1 g``, before any ``a_k`` multiplies that.

        A one-direction gradient errs by its whole length in every coordinate, so no step above
        ``1 / trace`` pays. As the clock runs, the step turns into Newton's, of size ``1 / clock``.
        """
        if self.a is not None:
            return definite
        damping = 2 * jnp.diagonal(definite).sum() * jnp.eye(len(definite), dtype=definite.dtype)
        return (clock * definite + damping).astype(definite.dtype)

    def sized(self, k: jax.Array, step: jax.Array) -> jax.Array:
        return step if self.a is None else (self.a(k) * step).astype(step.dtype)

    def moved(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """``x`` after a step that is cut to ``max_step`` and to the bounds."""
        if self.max_step is not None:
            step /= jnp.maximum(jnp.linalg.norm(step / self.max_step), 1)
        return self.space.project(x + step)
