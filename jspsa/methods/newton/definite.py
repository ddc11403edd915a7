"""Maps from a symmetric Hessian estimate to a positive definite matrix."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.checks import as_float, check_choice, check_fraction, check_positive
from jspsa._core.structs import Scalar, static, struct
from jspsa.estimators.hessian import product
from jspsa.methods.newton.linalg import eigh


class Spectrum(NamedTuple):
    """A positive definite matrix, as its eigenvalues and its eigenvectors in columns."""

    values: jax.Array
    vectors: jax.Array
    #: The estimate's own curvature along each vector, which may be negative.
    signed: jax.Array

    def matrix(self, values: jax.Array) -> jax.Array:
        """The matrix with the same eigenvectors and these eigenvalues."""
        return product(self.vectors * values, self.vectors.T)


class DefiniteMap(abc.ABC):
    @abc.abstractmethod
    def __call__(self, hessian: jax.Array, k: jax.Array, uncertainty: Scalar) -> Spectrum:
        """Map the estimate of iteration ``k``, whose eigenvalues are known to ``uncertainty``."""


@struct
class Absolute(DefiniteMap):
    floor: Scalar
    name: str = static(default="absolute")

    def __call__(self, hessian: jax.Array, k: jax.Array, uncertainty: Scalar) -> Spectrum:
        signed, vectors = eigh(hessian)
        limits = jnp.finfo(hessian.dtype)
        least = jnp.maximum(self.floor, limits.eps) * jnp.abs(signed).max() + limits.tiny**0.8
        return Spectrum(jnp.maximum(jnp.hypot(signed, uncertainty), least), vectors, signed)


@struct
class SquareRoot(DefiniteMap):
    delta: Scalar
    name: str = static(default="square_root")

    def __call__(self, hessian: jax.Array, k: jax.Array, uncertainty: Scalar) -> Spectrum:
        signed, vectors = eigh(hessian)
        least = jnp.sqrt(self.delta / (k + 1)).astype(signed.dtype)
        return Spectrum(jnp.hypot(signed, least), vectors, signed)


@struct
class Custom(DefiniteMap):
    function: Callable[[jax.Array], jax.Array] = static()

    def __call__(self, hessian: jax.Array, k: jax.Array, uncertainty: Scalar) -> Spectrum:
        mapped = self.function(hessian)
        if jnp.shape(mapped) != hessian.shape:
            raise ValueError(
                f"`positive_definite` must return a matrix of shape {hessian.shape}, "
                f"but returned shape {jnp.shape(mapped)}."
            )
        values, vectors, _ = Absolute(0.0)(jnp.asarray(mapped, hessian.dtype), k, 0.0)
        return Spectrum(values, vectors, jnp.sum(vectors * product(hessian, vectors), axis=0))


def absolute(*, floor: Scalar = 0.0) -> DefiniteMap:
    """Absolute eigenvalues, raised where they are too small to tell from the estimate's error.

    It does not depend on the units of the loss.

    Args:
        floor: The least eigenvalue, as a share of the largest. Rounding error is always a floor.
    """
    check_fraction("floor", floor)
    return Absolute(as_float(floor))


def square_root(*, delta: Scalar = 1e-6) -> DefiniteMap:
    """The published map, ``sqrtm(H^2 + delta I / (k + 1))``."""
    check_positive("delta", delta)
    return SquareRoot(as_float(delta))


def as_map(choice: DefiniteMap | str | Callable[[jax.Array], jax.Array]) -> DefiniteMap:
    if isinstance(choice, DefiniteMap):
        return choice
    named: dict[str, Callable[[], DefiniteMap]] = {"absolute": absolute, "square_root": square_root}
    if any(choice is factory for factory in named.values()):
        raise TypeError("Call the factory given as `positive_definite`, as in absolute().")
    if callable(choice):
        return Custom(choice)
    check_choice("`positive_definite` map", choice, named)
    return named[choice]()
