"""Hessian estimators, each in two halves: where to measure, and how to combine the values.

Every estimate rests on one measured number, the curvature ``u'Hv`` along two random vectors.
``center`` is a flat vector and ``reach`` holds the probe size of each parameter. A parameter whose
reach is 0 gets zeros.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jspsa._core.checks import check_choice, check_positive, is_traced
from jspsa._core.keys import KeyLike, as_key
from jspsa._core.objective import Caller, as_measurement
from jspsa._core.structs import PyTree, Scalar, static, struct
from jspsa.estimators.gradient import CycledSigns, per_reach
from jspsa.estimators.measuring import measure_points
from jspsa.estimators.probed import Probed
from jspsa.perturbations import Perturbation, as_perturbation, rademacher


class Directions(NamedTuple):
    """One draw. The probes measure the slope ``u'g`` and the curvature ``u'Hv``.

    ``left`` and ``right`` are the perturbations that the published formulas weight them by.
    """

    u: jax.Array
    v: jax.Array
    left: jax.Array
    right: jax.Array


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


def symmetric_outer(u: jax.Array, v: jax.Array) -> jax.Array:
    return jnp.outer(u, u) if u is v else (jnp.outer(u, v) + jnp.outer(v, u)) / 2


def curvature_of(hessian: jax.Array, directions: Directions) -> jax.Array:
    """The curvature that the probes would measure, were ``hessian`` the true one."""
    return product(directions.u, product(hessian, directions.v))


class HessianEstimator(abc.ABC):
    """The two halves are ``probes`` and ``combine``. Both take the same key.

    The other methods are their parts, in units where every reach is 1.
    """

    #: The measurements that one estimate takes.
    num_points: ClassVar[int] = 3
    #: The standard deviation of ``curvature``, where each measurement has 1.
    curvature_noise: ClassVar[float] = 6**0.5

    @property
    def extent(self) -> Scalar:
        """How many reaches from the centre a probe may lie."""
        return 2.0

    @property
    @abc.abstractmethod
    def variance(self) -> Scalar:
        """``E u_i^2``."""

    @abc.abstractmethod
    def draw(self, key: jax.Array, like: jax.Array) -> Directions:
        """The random directions of one estimate."""

    def draw_in_step(self, count: jax.Array, key: jax.Array, like: jax.Array) -> Directions:
        """Those of step ``count`` of a run, which may be chosen to suit the steps before it."""
        return self.draw(key, like)

    def probes(self, key: jax.Array, center: jax.Array, reach: Scalar) -> jax.Array:
        """The points to measure, one a row."""
        directions = self.draw(key, center)
        return center[None] + self.offsets(reach * directions.u, reach * directions.v)

    def combine(
        self, key: jax.Array, center: jax.Array, reach: Scalar, values: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The gradient and the symmetric Hessian, from a measurement at each probe."""
        directions = self.draw(key, center)
        inverse = per_reach(jnp.ones_like(center), reach)
        hessian = self.curvature(values) * self.weights(directions) * jnp.outer(inverse, inverse)
        return self.gradient(directions, values) * inverse, hessian

    def offsets(self, u: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.stack([u, -u, jnp.zeros_like(u)])

    def centered_offsets(self, u: jax.Array, v: jax.Array) -> jax.Array:
        """The same pattern with its mean at 0, where it strays least and measures most."""
        return self.offsets(u, v)

    def slope(self, values: jax.Array) -> jax.Array:
        """``u'g`` at offset 0."""
        return (values[0] - values[1]) / 2

    def centered_slope(self, values: jax.Array) -> jax.Array:
        """``u'g`` at the probes' mean."""
        return self.slope(values)

    def curvature(self, values: jax.Array) -> jax.Array:
        """``u'Hv``."""
        return (values[0] - values[2]) + (values[1] - values[2])

    def gradient(self, directions: Directions, values: jax.Array) -> jax.Array:
        return self.slope(values) * directions.left  # A sign is its own inverse.

    @abc.abstractmethod
    def weights(self, directions: Directions) -> jax.Array:
        """The symmetric matrix that turns the curvature into an unbiased Hessian estimate."""

    def feedback(self, directions: Directions, hessian: jax.Array) -> jax.Array:
        """The error that the directions alone cause in an estimate of ``hessian``: mean 0."""
        return curvature_of(hessian, directions) * self.weights(directions) - hessian

    def check_precision(self, dtype: Any) -> None:  # noqa: B027
        """Refuse a dtype in which the estimate would be lost to rounding."""

    def typical_square(self, size: int) -> Scalar:
        """About the mean squared norm of ``symmetric_outer(u, v)``."""
        return (size * self.variance) ** 2


def _two_signs(key: jax.Array, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    signs = rademacher().sample(key, (2, like.size), like.dtype)
    return signs[0], signs[1]


@struct
class FourPoint(HessianEstimator):
    """2SPSA."""

    name: str = static(default="spsa")

    num_points: ClassVar[int] = 4
    curvature_noise: ClassVar[float] = 1.0

    @property
    def variance(self) -> Scalar:
        return 1.0

    def draw(self, key: jax.Array, like: jax.Array) -> Directions:
        first, second = _two_signs(key, like)
        return Directions(first, second, first, second)

    def draw_in_step(self, count: jax.Array, key: jax.Array, like: jax.Array) -> Directions:
        """The signs that measure the slope come in orthogonal cycles."""
        cycled, cycle_key = CycledSigns(rademacher(), 1, True).in_step(count, key, like.size)
        first = cycled.direction(cycle_key, like)
        second = rademacher().sample(jax.random.fold_in(key, 1), like.shape, like.dtype)
        return Directions(first, second, first, second)

    def offsets(self, u: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.stack([u, -u, v + u, v - u])

    def centered_offsets(self, u: jax.Array, v: jax.Array) -> jax.Array:
        return self.offsets(u, v) - v / 2

    def centered_slope(self, values: jax.Array) -> jax.Array:
        return (self.slope(values[:2]) + self.slope(values[2:])) / 2

    def curvature(self, values: jax.Array) -> jax.Array:
        return ((values[2] - values[0]) - (values[3] - values[1])) / 2

    def weights(self, directions: Directions) -> jax.Array:
        return symmetric_outer(directions.left, directions.right)

    def typical_square(self, size: int) -> Scalar:
        return size * (size + 1) / 2


@struct
class ThreePoint(HessianEstimator):
    """2SPSA-3."""

    name: str = static(default="spsa3")

    @property
    def variance(self) -> Scalar:
        return 2.0

    def draw(self, key: jax.Array, like: jax.Array) -> Directions:
        first, second = _two_signs(key, like)
        both = first + second
        return Directions(both, both, first, second)

    def weights(self, directions: Directions) -> jax.Array:
        return symmetric_outer(directions.left, directions.right) / 2


@struct
class RandomCurvature(HessianEstimator):
    """2RDSA."""

    perturbation: Perturbation
    name: str = static(default="rdsa")

    @property
    def extent(self) -> Scalar:
        return self.perturbation.extent

    @property
    def variance(self) -> Scalar:
        return self.perturbation.second_moment

    def draw(self, key: jax.Array, like: jax.Array) -> Directions:
        direction = self.perturbation.sample(key, like.shape, like.dtype)
        return Directions(direction, direction, direction, direction)

    def gradient(self, directions: Directions, values: jax.Array) -> jax.Array:
        return self.slope(values) * directions.u / self.variance

    def weights(self, directions: Directions) -> jax.Array:
        d = directions.u
        diagonal = (d**2 - self.variance) / _kappa(self.perturbation)
        return jnp.where(_on_diagonal(d), diagonal, jnp.outer(d, d) / (2 * self.variance**2))

    def check_precision(self, dtype: Any) -> None:
        law = self.perturbation
        if (
            not is_traced(law)
            and _kappa(law) < 100 * float(jnp.finfo(dtype).eps) * self.variance**2
        ):
            raise ValueError(
                f"Newton RDSA divides by the variance of d^2, and {jnp.dtype(dtype).name} cannot "
                f"tell this law's {_kappa(law):.1g} from 0. Use a larger `epsilon`, or float64."
            )

    def feedback(self, directions: Directions, hessian: jax.Array) -> jax.Array:
        """As published: only what the diagonal and the rest cause in each other's estimates."""
        on_diagonal = _on_diagonal(directions.u)
        from_rest = curvature_of(jnp.where(on_diagonal, 0, hessian), directions)
        from_diagonal = curvature_of(jnp.where(on_diagonal, hessian, 0), directions)
        return self.weights(directions) * jnp.where(on_diagonal, from_rest, from_diagonal)


def _on_diagonal(like: jax.Array) -> jax.Array:
    return jnp.eye(like.size, dtype=bool)


def _kappa(law: Perturbation) -> Scalar:
    assert law.fourth_moment is not None
    return law.fourth_moment - law.second_moment**2


def hessian_spsa() -> HessianEstimator:
    """2SPSA: four measurements, at ``x +- cD`` and ``x +- cD + cE``, for random signs ``D, E``.

    From Spall, "Adaptive stochastic approximation by the simultaneous perturbation method".
    """
    return FourPoint()


def hessian_spsa3() -> HessianEstimator:
    """2SPSA-3: three measurements, at ``x`` and ``x +- c(D + E)``, for random signs ``D, E``.

    From Bhatnagar and Prashanth, "Simultaneous perturbation Newton algorithms for simulation
    optimization".
    """
    return ThreePoint()


def hessian_rdsa(*, perturbation: Perturbation | str = "uniform") -> HessianEstimator:
    """2RDSA: three measurements, at ``x`` and ``x +- cd``, for any law with known moments.

    From Prashanth, Bhatnagar, Fu and Marcus, "Adaptive system optimization using random
    directions stochastic approximation".
    """
    law = as_perturbation(perturbation)
    if law.fourth_moment is None:
        raise ValueError("Newton RDSA needs the law's `fourth_moment`. Pass it to `custom`.")
    if not is_traced(law) and _kappa(law) <= 0:
        raise ValueError(
            f"Newton RDSA divides by the variance of d^2, which is 0 for the {law.name} law. "
            'Use "uniform", "asymmetric_bernoulli" or "gaussian"; or Newton SPSA for signs.'
        )
    return RandomCurvature(law)


def as_hessian_estimator(estimator: HessianEstimator | str) -> HessianEstimator:
    """The estimator itself, or the one that a name stands for."""
    if isinstance(estimator, HessianEstimator):
        return estimator
    named: dict[str, Callable[[], HessianEstimator]] = {
        "spsa": hessian_spsa,
        "spsa3": hessian_spsa3,
        "rdsa": hessian_rdsa,
    }
    check_choice("Hessian estimator", estimator, named)
    return named[estimator]()


def estimate_hessian(
    fun: Callable[..., Any],
    *,
    estimator: HessianEstimator | str = "spsa",
    c: Scalar = 0.1,
    scales: PyTree = None,
    crn: bool = False,
) -> Callable[..., jax.Array]:
    """A function that estimates the Hessian of ``fun`` from three or four of its values.

    The new function takes the arguments of ``fun`` and a keyword ``key``, and is pure in them. It
    returns a symmetric matrix over the float leaves of the first argument, flattened in order.
    One estimate is unbiased on a quadratic but very rough: average over keys.

    Args:
        fun: A JAX function with a scalar value. A parameter named ``key`` gets a fresh key for
            each measurement.
        estimator: ``"spsa"``, ``"spsa3"``, ``"rdsa"``, or what :func:`hessian_rdsa` returns.
        c: The probe size. Noise and rounding errors are divided by its square.
        scales: Multiplies ``c`` for each parameter: a number, or a pytree like the parameters.
        crn: Common random numbers: give every probe the same key.

    >>> import jax.numpy as jnp
    >>> estimate_hessian(lambda x: jnp.sum(3 * x**2), c=0.5)(jnp.ones(1), key=0)
    Array([[6.]], dtype=float32)
    """
    caller = Caller(fun)
    caller.check_crn(crn)
    check_positive("c", c)
    chosen = as_hessian_estimator(estimator)

    def estimate(params: PyTree, *args: Any, key: KeyLike, **keywords: Any) -> jax.Array:
        probed = Probed(params)
        center, unravel = ravel_pytree(probed.center)
        chosen.check_precision(center.dtype)
        reach, _ = ravel_pytree(probed.reach(c, scales))
        direction_key, noise_key = jax.random.split(as_key(key))
        points = chosen.probes(direction_key, center, reach)

        def measure(point: list[jax.Array], key: jax.Array) -> jax.Array:
            params = probed.params_at(unravel(*point))
            return as_measurement(caller(key, params, *args, **keywords))

        count = chosen.num_points
        values = measure_points(measure, lambda i: [points[i]], [center], noise_key, count, crn)
        return chosen.combine(direction_key, center, reach, values)[1]

    return estimate
