"""``grad`` and ``value_and_grad``: JAX's interface over the gradient estimators."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core.checks import check_positive
from jspsa._core.keys import KeyLike, as_key
from jspsa._core.objective import Caller
from jspsa._core.structs import PyTree, Scalar
from jspsa.estimators.gradient import GradientEstimator, as_estimator
from jspsa.estimators.measuring import Probes, split_output
from jspsa.estimators.population import Population
from jspsa.estimators.probed import Probed


def value_and_grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    estimator: GradientEstimator | str = "spsa",
    c: Scalar = 0.01,
    scales: PyTree = None,
    crn: bool = False,
    batch_size: int | None = None,
    sharding: jax.NamedSharding | None = None,
) -> Callable[..., tuple[Any, PyTree]]:
    """Like :func:`grad`, but the new function returns ``(value, gradient)``.

    With ``has_aux`` it returns ``((value, aux), gradient)``. The value takes one more measurement,
    at the parameters themselves.
    """
    population = Population(batch_size, sharding)
    return _differentiate(
        fun, argnums, has_aux, estimator, c, scales, crn, population, with_value=True
    )


def grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    estimator: GradientEstimator | str = "spsa",
    c: Scalar = 0.01,
    scales: PyTree = None,
    crn: bool = False,
    batch_size: int | None = None,
    sharding: jax.NamedSharding | None = None,
) -> Callable[..., PyTree]:
    """A function that estimates the gradient of ``fun`` from its values alone.

    The new function takes the arguments of ``fun`` and a keyword ``key``, and is pure in them.

    Args:
        fun: A function with a scalar value. A parameter named ``key`` gets a fresh key for
            each measurement; leave it out of the positional arguments.
        argnums: Which positional arguments to differentiate. Their integer leaves get zeros.
        has_aux: ``fun`` returns ``(value, aux)`` and the new function ``(gradient, aux)``, with
            ``aux`` from one more measurement, at the parameters themselves.
        estimator: One from :mod:`jspsa.estimators`, or its name.
        c: The probe size. A larger one has less noise and more bias.
        scales: Multiplies ``c`` for each parameter: a number, or a pytree like the parameters.
        crn: Common random numbers: give every probe the same key.
        batch_size: How many probes to measure at once. Default: as many as fit the device.
        sharding: Shares the probes among devices, as ``NamedSharding(mesh, P("probes"))`` does.

    >>> import jax.numpy as jnp
    >>> grad(lambda x: jnp.sum(x**2), estimator="fdsa", c=0.5)(jnp.array([1.0, 2.0]), key=0)
    Array([2., 4.], dtype=float32)
    """
    population = Population(batch_size, sharding)
    return _differentiate(
        fun, argnums, has_aux, estimator, c, scales, crn, population, with_value=False
    )


def _differentiate(
    fun: Callable[..., Any],
    argnums: int | Sequence[int],
    has_aux: bool,
    estimator: GradientEstimator | str,
    c: Scalar,
    scales: PyTree,
    crn: bool,
    population: Population,
    with_value: bool,
) -> Callable[..., Any]:
    caller = Caller(fun)
    caller.check_crn(crn)
    check_positive("c", c)
    chosen = as_estimator(estimator)
    single = isinstance(argnums, int)
    numbers = (argnums,) if isinstance(argnums, int) else tuple(argnums)

    def estimate(*args: Any, key: KeyLike, **keywords: Any) -> Any:
        _check_argnums(numbers, len(args))

        def objective(params: PyTree, key: jax.Array) -> tuple[jax.Array, None]:
            moved = list(args)
            for number, value in zip(numbers, (params,) if single else params, strict=True):
                moved[number] = value
            return split_output(caller(key, *moved, **keywords), has_aux)[0], None

        probed = Probed(args[numbers[0]] if single else tuple(args[number] for number in numbers))
        gradient_key, value_key = jax.random.split(as_key(key))
        uphill = Probes(
            chosen, objective, probed, c, scales, gradient_key, crn, population
        ).gradient()
        # JAX's gradient for a complex leaf is the conjugate of the direction uphill.
        gradient = jax.tree.map(
            lambda leaf: leaf.conj() if jnp.iscomplexobj(leaf) else leaf, uphill
        )
        if with_value:
            return caller(value_key, *args, **keywords), gradient
        return (gradient, caller(value_key, *args, **keywords)[1]) if has_aux else gradient

    return estimate


def _check_argnums(numbers: tuple[int, ...], count: int) -> None:
    in_range = all(-count <= number < count for number in numbers)
    if not in_range or len({number % count for number in numbers}) < len(numbers):
        raise ValueError(
            f"`argnums` must name distinct positional arguments, of which the call has {count}, "
            f"but is {numbers}."
        )
