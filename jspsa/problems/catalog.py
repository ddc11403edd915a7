"""The built-in problems."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import check_count, check_number
from jspsa.problems.problem import Problem

# Equal arguments give the same object, and so reuse its compiled programs.
_remembered = functools.lru_cache(maxsize=64)


@_remembered
def sphere(dimension: int = 10, *, noise: float = 0.0, noise_model: str = "additive") -> Problem:
    """``sum(x^2)``, from ones."""
    ones = _ones(dimension)
    return Problem("sphere", lambda x: jnp.sum(x**2), ones, _times(0, ones), noise, noise_model)


@_remembered
def quadratic(dimension: int = 10, *, noise: float = 0.0, noise_model: str = "additive") -> Problem:
    """``x'Ax + sum(x)``, from ones, where ``A`` is upper triangular with entries ``1/p``.

    From Prashanth, Bhatnagar, Fu and Marcus, "Adaptive system optimization using random directions
    stochastic approximation", who use ``noise=0.1, noise_model="state"``.
    """
    ones = _ones(dimension)

    def loss(x: Any) -> Any:
        total = jnp.sum(x)
        return (total**2 + jnp.sum(x**2)) / (2 * len(ones)) + total

    optimum = _times(-len(ones) / (len(ones) + 1), ones)
    return Problem("quadratic", loss, ones, optimum, noise, noise_model)


@_remembered
def fourth_order(
    dimension: int = 10, *, noise: float = 0.0, noise_model: str = "additive"
) -> Problem:
    """``sum(z^2 + 0.1 z^3 + 0.01 z^4)``, from ones, with ``z = Ax`` as in :func:`quadratic`.

    From Spall, "Adaptive stochastic approximation by the simultaneous perturbation method".
    """
    ones = _ones(dimension)

    def loss(x: Any) -> Any:
        if len(ones) <= _LARGEST_DENSE:
            z = _product(np.triu(np.outer(ones, ones)) / len(ones), x)
        else:
            z = jnp.cumsum(x[::-1]) / len(ones)
        return jnp.sum(z**2 + 0.1 * z**3 + 0.01 * z**4)

    return Problem("fourth_order", loss, ones, _times(0, ones), noise, noise_model)


@_remembered
def rosenbrock(
    dimension: int = 10, *, noise: float = 0.0, noise_model: str = "additive"
) -> Problem:
    """``sum(100 (x[i+1] - x[i]^2)^2 + (1 - x[i])^2)``, from ``(-1.2, 1, -1.2, 1, ...)``."""
    ones = _ones(check_count("dimension", dimension, minimum=2))

    def loss(x: Any) -> Any:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    start = _times(np.resize([-1.2, 1.0], len(ones)), ones)
    return Problem("rosenbrock", loss, start, ones, noise, noise_model)


@_remembered
def rastrigin(dimension: int = 10, *, noise: float = 0.0, noise_model: str = "additive") -> Problem:
    """``sum(x^2 + 10 (1 - cos(2 pi x)))``, from twos: a local minimum near every grid point."""
    ones = _ones(dimension)

    def loss(x: Any) -> Any:
        return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)  # The sine keeps its digits near 0.

    return Problem("rastrigin", loss, _times(2, ones), _times(0, ones), noise, noise_model)


@_remembered
def l1_norm(dimension: int = 10, *, noise: float = 0.0, noise_model: str = "additive") -> Problem:
    """``sum(|x|)``, from ones. It has no gradient at the optimum."""
    ones = _ones(dimension)
    return Problem("l1_norm", lambda x: jnp.abs(x).sum(), ones, _times(0, ones), noise, noise_model)


@_remembered
def ellipsoid(
    dimension: int = 10,
    *,
    condition: float = 1e4,
    noise: float = 0.0,
    noise_model: str = "additive",
) -> Problem:
    """``x'Hx / 2``, from ones. ``H`` is rotated; its eigenvalues run from 1 to ``condition``."""
    check_number("condition", condition, lambda number: number >= 1, "at least 1")
    ones = _ones(dimension)
    # RandomState's stream is frozen, so the rotation is the same under every NumPy.
    rotation, _ = np.linalg.qr(np.random.RandomState(0).standard_normal((len(ones), len(ones))))
    root = np.sqrt(np.geomspace(1, condition, len(ones)))[:, None] * rotation.T

    def loss(x: Any) -> Any:
        return jnp.sum(_product(root, x) ** 2) / 2

    return Problem("ellipsoid", loss, ones, _times(0, ones), noise, noise_model)


#: The factories above, by name.
FACTORIES: dict[str, Callable[..., Problem]] = {
    factory.__name__: factory
    for factory in (sphere, quadratic, fourth_order, rosenbrock, rastrigin, l1_norm, ellipsoid)
}

# Beyond this, a running sum is cheaper than the triangular matrix.
_LARGEST_DENSE = 32


def _ones(dimension: int) -> np.ndarray:
    return _times(1, np.ones(check_count("dimension", dimension)))


def _times(factor: Any, ones: np.ndarray) -> np.ndarray:
    """Read-only, since callers share a remembered problem."""
    vector = factor * ones
    vector.flags.writeable = False
    return vector


def _product(matrix: np.ndarray, x: Any) -> Any:
    x = jnp.asarray(x, jnp.result_type(float, jnp.asarray(x)))
    return jnp.matmul(matrix.astype(x.dtype), x, precision="highest")
