"""Running an estimator against a function of a pytree, as ``grad`` and the optax transforms do."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend import core

from jspsa._core.checks import inside_transformation
from jspsa._core.objective import as_measurement
from jspsa._core.structs import PyTree, Scalar
from jspsa._tracing.check import Findings, examine
from jspsa._tracing.guards import has_guarded_loop, with_loops_guarded
from jspsa._tracing.traces import Trace, checked_trace
from jspsa.estimators.gradient import AT_ONCE, GradientEstimator
from jspsa.estimators.packed_signs import held_in_loop, with_signs_drawn
from jspsa.estimators.probed import Probed

_ADVICE = (
    "Draw its noise with jax.random from a parameter named `key`, or call this outside jax.jit, "
    "jax.vmap and jax.lax.scan."
)

#: Maps the parameters and a key to a measurement and its auxiliary data, or None.
Objective: TypeAlias = Callable[[PyTree, jax.Array], tuple[jax.Array, PyTree]]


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

    def at_all(at: Callable[[jax.Array], PyTree]) -> PyTree:
        return jax.vmap(at)(indices) if num_points * size <= AT_ONCE else jax.lax.map(at, indices)

    # The search for generators is slow: little beside a compilation, but much for each eager vmap.
    is_compiling = inside_transformation(())
    try:
        trace = checked_trace(at, [indices[0]], _refuse_noise, measure, search=is_compiling)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # Under a vmap without jit, an objective may read values that a jaxpr would hide.
        _, values, findings = examine(lambda: at_all(at), measure, search=False)
        _refuse_noise(None, findings)
        return values
    if not has_guarded_loop(trace.jaxpr):
        return at_all(at)
    guarded = core.jaxpr_as_fun(with_loops_guarded(trace.jaxpr))
    return jax.tree.unflatten(jax.tree.structure(trace.output), at_all(guarded))


def _refuse_noise(_: Trace | None, findings: Findings) -> None:
    findings.insist("The objective", _ADVICE)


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
