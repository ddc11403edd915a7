"""Running an estimator against a function of a pytree, as ``grad`` and the optax transforms do."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jspsa._core.checks import inside_transformation
from jspsa._core.objective import as_measurement
from jspsa._core.structs import PyTree, Scalar
from jspsa._tracing.check import Findings, examine
from jspsa._tracing.guards import has_guarded_loop, with_loops_guarded
from jspsa._tracing.traces import Trace, checked_trace
from jspsa.estimators.deferred import Deferred, evaluate_deferring, made
from jspsa.estimators.gradient import AT_ONCE, GradientEstimator, RandomDirections, side_of
from jspsa.estimators.large_models import SMALL, SeededDirections
from jspsa.estimators.population import Population
from jspsa.estimators.probed import Probed, narrowed, reach_of, widened

_AUTOMATIC = Population()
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
    objective: Callable[[list[Any], jax.Array], PyTree],
    point_at: Callable[[jax.Array], list[Any]],
    like: list[jax.Array],
    key: jax.Array,
    count: int,
    crn: bool,
    population: Population = _AUTOMATIC,
) -> PyTree:
    """``objective(point_at(index), key)`` for every index, stacked. A point is arrays ``like``.

    Outside a JAX transformation these are plain calls, so the objective may be any Python code.
    """

    def key_at(index: jax.Array) -> jax.Array:
        return key if crn else jax.random.fold_in(key, index)

    def called(index: jax.Array) -> PyTree:
        return objective(list(map(made, point_at(index))), key_at(index))

    if not (inside_transformation(key) or population.needs_jax):
        indices = jnp.arange(count, dtype=jnp.int32)
        return jax.tree.map(lambda *each: jnp.stack(each), *map(called, indices))
    shapes = [[leaf.astype(leaf.dtype) for leaf in like], key]
    # The search for generators is slow: little beside a compilation, but much for each eager vmap.
    is_compiling = inside_transformation(())
    try:
        trace = checked_trace(objective, shapes, _refuse_noise, objective, search=is_compiling)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # Under a vmap without jit, an objective may read values that a jaxpr would hide.
        width = min(population.batch_size or count, count)
        mapped = functools.partial(population.map, called, count, width)
        _, values, findings = examine(mapped, objective, search=False)
        _refuse_noise(None, findings)
        return values

    def measured(index: jax.Array) -> PyTree:
        point, jaxpr = point_at(index), trace.jaxpr
        if not (any(isinstance(leaf, Deferred) for leaf in point) or has_guarded_loop(jaxpr)):
            return objective(point, key_at(index))
        results = evaluate_deferring(with_loops_guarded(jaxpr), *point, key_at(index))
        return jax.tree.unflatten(jax.tree.structure(trace.output), results)

    return population.map(measured, count, population.width(count, like, trace.jaxpr))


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
        c: Scalar | list[Any],
        scales: PyTree,
        key: jax.Array,
        crn: bool,
        population: Population,
        step: jax.Array | None = None,
    ) -> None:
        self._direction_key, self._noise_key = jax.random.split(key)
        if step is not None:
            estimator, _ = estimator.in_step(step, self._direction_key, probed.size)
        self._objective, self._probed, self._crn = objective, probed, crn
        count = estimator.num_points(probed.size)
        self._is_large = count * probed.size > AT_ONCE and inside_transformation(key)
        if self._is_large and type(estimator) is RandomDirections:
            estimator = SeededDirections.of(estimator, self._direction_key, probed.center)
        self._estimator, self._factors = estimator, probed.factors(scales)
        self._sizes = c if isinstance(c, list) else [c] * len(probed.center)
        self.values, self.aux = measure_points(
            lambda point, key: objective(probed.with_trained(point), key),
            self._point,
            probed.originals,
            self._noise_key,
            count,
            crn,
            population,
        )
        self.reach = probed.reach(c, scales)

    def _point(self, index: jax.Array) -> list[Any]:
        leaves, key, estimator = self._probed.originals, self._direction_key, self._estimator
        if self._is_large:
            # Else XLA lifts the direction and the reach out of the loop, and stores both whole.
            arrays = leaves, key, getattr(estimator, "held", None), index
            leaves, key, held, index = jax.lax.optimization_barrier(arrays)
        center, dtypes = list(map(widened, leaves)), self._probed.dtypes
        if not isinstance(estimator, SeededDirections):
            reach = list(map(reach_of, center, self._sizes, self._factors, dtypes))
            return list(map(narrowed, estimator.probe(key, center, reach, index), dtypes))

        def moved(place: int, seed: jax.Array, layer: jax.Array | None) -> jax.Array:
            x, factor = center[place], self._factors[place]
            direction = estimator.expanded(seed, x, layer)
            if layer is not None:
                x, factor = widened(leaves[place][layer]), factor[layer] if factor.ndim else factor
            reach = reach_of(x, self._sizes[place], factor, dtypes[place])
            return narrowed(x + side_of(index, x) * reach * direction, dtypes[place])

        def leaf(place: int, seed: jax.Array) -> Any:
            x, is_real = center[place], not jnp.iscomplexobj(leaves[place])
            if x.size < SMALL:
                return moved(place, seed, None)
            return Deferred(
                functools.partial(moved, place), seed, is_real and estimator.has_layers(x)
            )

        seeds = held or estimator.seeds(key, center, index >> 1)
        return list(map(leaf, range(len(seeds)), seeds))

    def gradient(self) -> PyTree:
        """Shaped like the parameters. For a complex leaf, its negative points downhill."""
        return self._probed.as_updates(self.combine(self.values, self.reach))

    def combine(self, values: jax.Array, reach: list[Any]) -> list[jax.Array]:
        return self._estimator.combine(self._direction_key, self._probed.center, reach, values)

    def measure_at(self, point: list[jax.Array], number: int = 0) -> jax.Array:
        """One more measurement. Each ``number`` has its own noise, unless the probes share it."""
        index = len(self.values) + number
        key = self._noise_key if self._crn else jax.random.fold_in(self._noise_key, index)
        return self._objective(self._probed.params_at(point), key)[0]
