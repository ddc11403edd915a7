"""Laws of the random direction. Components are uncorrelated, and each has the same size."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jspsa._core.checks import as_float, check_choice, check_positive, is_traced
from jspsa._core.structs import Scalar, static, struct

__all__ = [
    "Perturbation",
    "asymmetric_bernoulli",
    "custom",
    "gaussian",
    "hadamard",
    "rademacher",
    "uniform",
]

Shape: TypeAlias = tuple[int, ...]

# An unbounded law is fitted into a box as if it ended here; the rare probe beyond is clipped.
_TAIL_DEVIATIONS = 4.0
WORD_BITS = 32


@struct
class Perturbation:
    """The law of one component ``d`` of a direction. Build it with this module's functions.

    Attributes:
        name: The function that built it.
        sample: ``sample(key, shape, dtype)`` draws components.
        second_moment: ``E d^2``.
        fourth_moment: ``E d^4``, if known.
        extent: The largest ``|d|``, for keeping probes inside bounds.
        invertible: Whether ``1 / d`` has finite moments, as SPSA requires.
    """

    name: str = static()
    sample: Callable[[jax.Array, Shape, Any], jax.Array]
    second_moment: Scalar
    fourth_moment: Scalar | None
    extent: Scalar
    invertible: bool = static()


def rademacher() -> Perturbation:
    """+1 or -1, with equal probability."""
    return Perturbation("rademacher", Partial(_signs), 1.0, 1.0, 1.0, invertible=True)


def hadamard() -> Perturbation:
    """Signs that are not random: the rows of a Hadamard matrix, in turn.

    The errors of the estimates then cancel over a cycle, whose length is the number of parameters
    rounded up to a power of two. Where nothing counts the steps, as in ``jspsa.grad``, the key
    picks the row. From Bhatnagar, Fu, Marcus and Wang, "Two-timescale simultaneous perturbation
    stochastic approximation using deterministic perturbation sequences".

    >>> import jspsa
    >>> method = jspsa.methods.spsa(a=0.1, c=1.0, perturbation=hadamard())
    >>> jspsa.AskTell([0.0, 0.0], method=method, steps=4).ask()
    [array([1., 1.]), array([-1., -1.])]
    """
    return Perturbation("hadamard", Partial(_random_row), 1.0, 1.0, 1.0, invertible=True)


def uniform(eta: Scalar = 1.0) -> Perturbation:
    """Uniform on ``[-eta, eta]``."""
    check_positive("eta", eta)
    eta = as_float(eta)
    return Perturbation(
        "uniform", Partial(_uniform, eta), eta**2 / 3, eta**4 / 5, eta, invertible=False
    )


def asymmetric_bernoulli(epsilon: Scalar = 1.0) -> Perturbation:
    """-1 with probability ``(1 + epsilon) / (2 + epsilon)``, else ``1 + epsilon``.

    From Prashanth, Bhatnagar, Fu and Marcus, "Adaptive system optimization using random
    directions stochastic approximation".
    """
    check_positive("epsilon", epsilon)
    high = 1 + as_float(epsilon)
    fourth_moment = high * (1 + high**3) / (1 + high)
    sample = Partial(_two_point, high)
    return Perturbation("asymmetric_bernoulli", sample, high, fourth_moment, high, invertible=True)


def gaussian() -> Perturbation:
    """Standard normal."""
    sample = Partial(jax.random.normal)
    return Perturbation("gaussian", sample, 1.0, 3.0, _TAIL_DEVIATIONS, invertible=False)


def custom(
    sample: Callable[[jax.Array, Shape, Any], jax.Array],
    *,
    second_moment: Scalar,
    fourth_moment: Scalar | None = None,
    extent: Scalar | None = None,
    invertible: bool = False,
) -> Perturbation:
    """Your own law, whose components are independent and have mean zero.

    Args:
        sample: ``sample(key, shape, dtype)`` draws components.
        second_moment: ``E d^2``.
        fourth_moment: ``E d^4``. Only Newton RDSA needs it.
        extent: The largest ``|d|``. Default: four standard deviations.
        invertible: Whether ``d`` stays away from zero, so that SPSA may divide by it.

    >>> custom(jax.random.laplace, second_moment=2.0, fourth_moment=24.0).name
    'custom'
    """
    if not callable(sample):
        raise TypeError(f"`sample` must be a function of (key, shape, dtype), not {sample!r}.")
    check_positive("second_moment", second_moment)
    if fourth_moment is not None:
        check_positive("fourth_moment", fourth_moment)
        moments = (second_moment, fourth_moment)
        if not is_traced(moments) and fourth_moment < second_moment**2 * (1 - 1e-6):
            raise ValueError("No law has `fourth_moment` below `second_moment` squared.")
        fourth_moment = as_float(fourth_moment)
    extent = _TAIL_DEVIATIONS * second_moment**0.5 if extent is None else extent
    check_positive("extent", extent)
    return Perturbation(
        "custom",
        Partial(sample),
        as_float(second_moment),
        fourth_moment,
        as_float(extent),
        invertible,
    )


def as_perturbation(law: Perturbation | str) -> Perturbation:
    """The law itself, or the one that a name stands for."""
    if isinstance(law, Perturbation):
        return law
    named: dict[str, Callable[[], Perturbation]] = {
        "rademacher": rademacher,
        "hadamard": hadamard,
        "uniform": uniform,
        "asymmetric_bernoulli": asymmetric_bernoulli,
        "gaussian": gaussian,
    }
    check_choice("perturbation", law, named)
    return named[law]()


def _signs(key: jax.Array, shape: Shape, dtype: Any) -> jax.Array:
    """One random bit a sign. Unlike ``jax.random.rademacher``, the same with x64 on or off."""
    return unpack_signs(jax.random.bits(key, packed_shape(shape), jnp.uint32), shape, dtype)


def hadamard_signs(row: jax.Array, first_column: int, shape: Shape, dtype: Any) -> jax.Array:
    """Part of a row of Sylvester's matrix. Its pattern repeats, so no row is beyond its end."""
    columns = jnp.arange(first_column, first_column + math.prod(shape), dtype=jnp.uint32)
    is_negative = jax.lax.population_count(row.astype(jnp.uint32) & columns) & 1
    return jnp.where(is_negative, -1, 1).astype(dtype).reshape(shape)


def _random_row(key: jax.Array, shape: Shape, dtype: Any) -> jax.Array:
    return hadamard_signs(jax.random.bits(key, (), jnp.uint32), 1, shape, dtype)


def packed_shape(shape: Shape) -> Shape:
    """The shape of the words that hold signs of ``shape``."""
    # In a tall matrix a word runs down a column, so that XLA can vectorise along the rows.
    columns = shape[-1:] if math.prod(shape[:-1]) >= WORD_BITS else ()
    rows = math.prod(shape[: len(shape) - len(columns)])
    return (-(-rows // WORD_BITS), 1, *columns)


def unpack_signs(words: jax.Array, shape: Shape, dtype: Any) -> jax.Array:
    columns = words.shape[2:]
    rows = math.prod(shape[: len(shape) - len(columns)])
    bits = min(rows, WORD_BITS)
    masks = jnp.uint32(1) << jnp.arange(bits, dtype=jnp.uint32).reshape(
        1, bits, *[1] * len(columns)
    )
    one = jnp.ones((), dtype)
    signs = jnp.where(words & masks, one, -one)
    return signs.reshape(len(words) * bits, *columns)[:rows].reshape(shape)


def _uniform(eta: Scalar, key: jax.Array, shape: Shape, dtype: Any) -> jax.Array:
    return (eta * jax.random.uniform(key, shape, jnp.float32, -1, 1).astype(dtype)).astype(dtype)


def _two_point(high: Scalar, key: jax.Array, shape: Shape, dtype: Any) -> jax.Array:
    is_high = jax.random.uniform(key, shape, jnp.float32) < 1 / (1 + high)
    return jnp.where(is_high, high, -1).astype(dtype)
