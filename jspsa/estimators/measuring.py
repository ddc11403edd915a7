"""Running an estimator against a function of a pytree, as ``grad`` and the optax transforms do."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jspsa._core.checks import inside_transformation
from jspsa._core.objective import check_scalar
from jspsa._core.structs import PyTree, Scalar
from jspsa.estimators.frozen_noise import trace_unfrozen
from jspsa.estimators.gradient import AT_ONCE, GradientEstimator
from jspsa.estimators.packed_signs import held_in_loop, with_signs_drawn
from jspsa.estimators.probed import Probed, spread

__all__ = ["Probed", "spread"]

#: Maps the parameters and a key to a measurement and its auxiliary data, or None.
Objective: TypeAlias = Callable[[PyTree, jax.Array], tuple[jax.Array, PyTree]]


def as_measurement(value: Any, advice: str = "Return only the loss.") -> jax.Array:
    """An objective's output as a scalar in float32 or better."""
    check_scalar(value, advice)
    value = jnp.asarray(value).reshape(())
    return value.astype(jnp.promote_types(value.dtype, jnp.float32))


def split_output(output: Any, has_aux: bool) -> tuple[jax.Array, PyTree]:
    if not has_aux:
        return as_measurement(output, "To return (loss, aux), pass `has_aux=True`."), None
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True` the function must return (loss, aux).")
    return as_measurement(output[0]), output[1]


def measure_points(
    measure: Callable[[jax.Array, jax.Array], PyTree],
    key: jax.Array,
    num_points: int,
    size: int,
    crn: bool,
) -> PyTree:
    """``measure(index, key)`` for every index, stacked.

    Outside a JAX transformation these are plain calls, so the objective may be any Python code.
    """

    def at(index: jax.Array) -> PyTree:
        return measure(index, key if crn else jax.random.fold_in(key, index))

    indices = jnp.arange(num_points, dtype=jnp.int32)
    if not inside_transformation(key):
        return jax.tree.map(lambda *each: jnp.stack(each), *map(at, indices))

    def at_all() -> PyTree:
        return jax.vmap(at)(indices) if num_points * size <= AT_ONCE else jax.lax.map(at, indices)

    return trace_unfrozen(at_all, lambda: at(indices[0]))


class Probes:
    """The measurements of one gradient estimate, made when it is built.

    Attributes:
        values: One for each probe.
        aux: Their auxiliary data, stacked.
    """

    def __init__(
        self,
        estimator: GradientEstimator,
        objective: Objective,
        probed: Probed,
        c: Scalar | list[Scalar],
        scales: PyTree,
        key: jax.Array,
        crn: bool,
    ) -> None:
        self._direction_key, self._noise_key = jax.random.split(key)
        count = estimator.num_points(probed.size)
        one_by_one = count * probed.size > AT_ONCE
        if one_by_one and inside_transformation(key):
            estimator = with_signs_drawn(estimator, self._direction_key, probed.center)

        def measure(index: jax.Array, noise: jax.Array) -> tuple[jax.Array, PyTree]:
            center, key, drawn = probed.center, self._direction_key, estimator
            if one_by_one:
                # Else XLA lifts the direction and the reach out of the loop, and stores both whole.
                center, key, index = jax.lax.optimization_barrier((center, key, index))
                drawn = held_in_loop(estimator, index)
            point = drawn.probe(key, center, probed.reach(c, scales, center), index)
            return objective(probed.params_at(point), noise)

        self.values, self.aux = measure_points(measure, self._noise_key, count, probed.size, crn)
        self.reach = probed.reach(c, scales)
        self._estimator, self._objective, self._probed, self._crn = (
            estimator,
            objective,
            probed,
            crn,
        )

    def gradient(self) -> PyTree:
        """Shaped like the parameters. For a complex leaf, its negative points downhill."""
        return self._probed.as_updates(self.combine(self.values, self.reach))

    def combine(self, values: jax.Array, reach: list[Any]) -> list[jax.Array]:
        return self._estimator.combine(self._direction_key, self._probed.center, reach, values)

    def measure_center(self) -> jax.Array:
        """One more measurement, at the parameters themselves."""
        key = (
            self._noise_key if self._crn else jax.random.fold_in(self._noise_key, len(self.values))
        )
        return self._objective(self._probed.params_at(self._probed.center), key)[0]
