"""How each measured curvature enters the running Hessian estimate."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import as_float, check_choice, check_non_negative, check_number
from jspsa._core.structs import PyTree, Scalar, static, struct
from jspsa.estimators.hessian import Directions, HessianEstimator, curvature_of, symmetric_outer
from jspsa.gains import PowerDecay

# The weight falls as this many times the Hessian's free entries, over the iterations. Above 1, so
# that the diagonal, which the probes excite less, also forgets its start.
_WEIGHT_DELAY = 3.0
# Residuals count as still falling while their recent mean is below this share of the earlier one.
_FALLING = 0.75


class Observation(NamedTuple):
    """What iteration ``k`` measured with probe size ``c``, in the coordinates of its directions."""

    estimator: HessianEstimator
    directions: Directions
    curvature: jax.Array
    k: jax.Array
    c: Scalar
    #: The factor by which the probes fell short of the directions. Only ``Stable`` reads it.
    share: Scalar = 1.0


class Recursion(abc.ABC):
    """A rule for the running estimate. Its ``memory`` is a pytree of scalars."""

    #: Whether it is a published rule, which comes with the published map and projection.
    published: ClassVar[bool] = True

    @property
    def reads_definite(self) -> bool:
        """Whether ``update`` needs the last positive definite matrix."""
        return False

    def start(self, dtype: np.dtype) -> PyTree:
        return jnp.zeros((), dtype)

    @abc.abstractmethod
    def update(
        self, hessian: jax.Array, memory: PyTree, seen: Observation, definite: jax.Array | None
    ) -> tuple[jax.Array, PyTree]:
        """The next estimate and memory."""

    def uncertainty(self, memory: PyTree, estimator: HessianEstimator, size: int) -> Scalar:
        """About how far off an eigenvalue of the estimate may be; 0 if the rule cannot tell."""
        return 0.0


@struct
class Regular(Recursion):
    name: str = static(default="regular")

    def update(
        self, hessian: jax.Array, memory: PyTree, seen: Observation, definite: jax.Array | None
    ) -> tuple[jax.Array, PyTree]:
        sample = seen.curvature * seen.estimator.weights(seen.directions)
        return hessian + (sample - hessian) / (seen.k + 2), memory


@struct
class Improved(Recursion):
    weight: PowerDecay | None
    definite_feedback: bool = static()
    name: str = static(default="improved")

    @property
    def reads_definite(self) -> bool:
        return self.definite_feedback

    def update(
        self, hessian: jax.Array, memory: PyTree, seen: Observation, definite: jax.Array | None
    ) -> tuple[jax.Array, PyTree]:
        estimator, directions = seen.estimator, seen.directions
        sample = seen.curvature * estimator.weights(directions)
        sample -= estimator.feedback(directions, hessian if definite is None else definite)
        # The memory is the fourth root of the sum of c^4, which cannot underflow as the sum would.
        memory = seen.c * (1 + (memory / seen.c) ** 4) ** 0.25
        weight = (seen.c / memory) ** 4 if self.weight is None else self.weight(seen.k)
        return hessian + weight * (sample - hessian), memory


class Residuals(NamedTuple):
    #: The iterations in which the residuals were not falling.
    settled: jax.Array
    #: Running means of their size, over a short and a long horizon.
    recent: jax.Array
    earlier: jax.Array


@struct
class Stable(Recursion):
    weight: Scalar | None
    name: str = static(default="stable")

    published: ClassVar[bool] = False

    def start(self, dtype: np.dtype) -> Residuals:
        return Residuals(*[jnp.zeros((), dtype)] * 3)

    def update(
        self, hessian: jax.Array, memory: Residuals, seen: Observation, definite: jax.Array | None
    ) -> tuple[jax.Array, Residuals]:
        u, v, *_ = seen.directions
        area = seen.share**2
        residual = seen.curvature - area * curvature_of(hessian, seen.directions)
        square = area**2 * (jnp.sum(u * u) * jnp.sum(v * v) + jnp.sum(u * v) ** 2) / 2
        # A short direction holds little but noise, so it must not get a large weight.
        square = jnp.maximum(square, seen.estimator.typical_square(u.size))
        change = self.weight_at(memory, u.size) * residual * area / square

        horizon = free_entries(u.size) + 10
        rate = 1 / jnp.minimum(seen.k + 1, horizon).astype(u.dtype)
        recent = memory.recent + rate * (jnp.abs(residual) - memory.recent)
        earlier = memory.earlier + (recent - memory.earlier) / (4 * horizon)
        earlier = jnp.where(seen.k < horizon, 1.5 * recent, jnp.minimum(earlier, 2 * recent))
        settled = memory.settled + (recent > _FALLING * earlier)
        return hessian + change * symmetric_outer(u, v), Residuals(settled, recent, earlier)

    def weight_at(self, memory: Residuals, size: int) -> Scalar:
        if self.weight is not None:
            return self.weight
        return 1 / (1 + memory.settled / (_WEIGHT_DELAY * free_entries(size)))

    def uncertainty(self, memory: Residuals, estimator: HessianEstimator, size: int) -> Scalar:
        return memory.recent * eigenvalue_error(estimator, size, self.weight_at(memory, size))


def eigenvalue_error(estimator: HessianEstimator, size: int, weight: Scalar) -> Scalar:
    """The stable recursion's steady error in an eigenvalue, per unit of mean absolute residual.

    Its squared norm is ``w/2 entries residual^2 / |S|^2``, and a random symmetric matrix has
    eigenvalues up to ``2 / sqrt(size)`` of its norm.
    """
    return (np.pi * weight * free_entries(size) / estimator.typical_square(size) / size) ** 0.5


def free_entries(size: int) -> float:
    return size * (size + 1) / 2


def regular() -> Recursion:
    """The plain mean of the Hessian estimates, with the initial Hessian counted as one of them."""
    return Regular()


def improved(
    *, b0: Scalar | None = None, r: Scalar | None = None, definite_feedback: bool = True
) -> Recursion:
    """The published feedback recursion, ``H <- (1 - b_k) H + b_k (estimate - feedback)``.

    It is unstable while ``b_k`` is above about ``1 / p^2``, as the optimal weights are at first.
    From Spall, "Feedback and weighting mechanisms for improving Jacobian estimates in the adaptive
    simultaneous perturbation algorithm".

    Args:
        b0: Use ``b_k = b0 / (k + 1)^r``. Default: the optimal weights ``c_k^4 / sum(c_j^4)``.
        r: The rate of decay that goes with ``b0``. Default 0.6.
        definite_feedback: Feed back the positive definite matrix, as the authors do, rather than
            the estimate itself.
    """
    if b0 is None:
        if r is not None:
            raise ValueError("`r` shapes the weights b0 / n^r, so pass `b0` too.")
        return Improved(None, bool(definite_feedback))
    r = 0.6 if r is None else r
    check_non_negative("r", r)
    return Improved(PowerDecay(_weight("b0", b0), 0.0, as_float(r)), bool(definite_feedback))


def stable(*, weight: Scalar | None = None) -> Recursion:
    """Normalised feedback: ``H += w (s - u'Hv) S / |S|^2``, with ``S = (uv' + vu') / 2``.

    ``s`` is the measured curvature. Without noise the error cannot grow, whatever is drawn.

    Args:
        weight: A fixed ``w`` in (0, 1], to follow a Hessian that keeps changing. Default: 1 while
            the residuals ``s - u'Hv`` fall, then decaying as ``1 / k`` to average the noise away.
    """
    return Stable(None if weight is None else _weight("weight", weight))


def _weight(name: str, value: Scalar) -> Scalar:
    check_number(name, value, lambda number: 0 < number <= 1, "in (0, 1]")
    return as_float(value)


def as_recursion(recursion: Recursion | str) -> Recursion:
    if isinstance(recursion, Recursion):
        return recursion
    named: dict[str, Callable[[], Recursion]] = {
        "stable": stable,
        "regular": regular,
        "improved": improved,
    }
    check_choice("recursion", recursion, named)
    return named[recursion]()
