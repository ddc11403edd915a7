"""Running an estimator against a function of a pytree, as ``grad`` and the optax transforms do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._checks import check_all_positive, inside_transformation, is_traced
from jspsa._objective import check_scalar
from jspsa._structs import PyTree, Scalar
from jspsa.constraints import at_least, smallest_reach
from jspsa.estimators.frozen_noise import trace_unfrozen
from jspsa.estimators.gradient import AT_ONCE, GradientEstimator


def is_float(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return isinstance(leaf, float) or (is_array and jnp.issubdtype(leaf.dtype, jnp.floating))


def spread(name: str, prefix: PyTree, params: PyTree) -> list[Any]:
    """For each leaf of ``params``, its entry in ``prefix``: a scalar, or a tree like the top."""
    try:
        return jax.tree.leaves(jax.tree.broadcast(prefix, params))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be one value, or a pytree like the parameters "
            f"({jax.tree.structure(params)}), but is {jax.tree.structure(prefix)}."
        ) from error


class Probed:
    """The leaves of ``params`` that get perturbed: the floats that ``mask`` does not freeze.

    Attributes:
        center: Those leaves, in float32 or better, so that differences keep their digits.
    """

    def __init__(self, params: PyTree, mask: PyTree = None) -> None:
        self.params = params
        self.leaves, self.structure = jax.tree.flatten(params)
        if callable(mask) and jax.tree_util.all_leaves(
            [mask]
        ):  # A module of flags is callable too.
            mask = mask(params)
        free = spread("mask", True if mask is None else mask, params)
        if len(free) != len(self.leaves) or any(np.ndim(flag) or is_traced(flag) for flag in free):
            raise ValueError(
                "`mask` must hold one Python bool for each leaf or subtree. Under "
                "optax.inject_hyperparams, list it in `static_args`."
            )
        self.positions = [i for i, leaf in enumerate(self.leaves) if free[i] and is_float(leaf)]
        originals = [jnp.asarray(self.leaves[i]) for i in self.positions]
        self.size = sum(leaf.size for leaf in originals)
        if self.size == 0:
            raise ValueError(
                "There is nothing to perturb: the parameters hold no floats, or the mask freezes "
                "them all. Pass floating-point parameters."
            )
        self.dtypes = [leaf.dtype for leaf in originals]
        self.center = [x.astype(jnp.promote_types(x.dtype, jnp.float32)) for x in originals]

    def reach(
        self, c: Scalar, scales: PyTree = None, center: list[jax.Array] | None = None
    ) -> list[jax.Array]:
        """Each parameter's probe size: ``c * scales``, widened where rounding would swallow it."""
        if isinstance(scales, list) and len(self.leaves) == 1 and self.params is self.leaves[0]:
            scales = jnp.asarray(scales)
        factors = spread("scales", 1.0 if scales is None else scales, self.params)
        reaches = []
        for position, x, dtype in zip(
            self.positions, center or self.center, self.dtypes, strict=True
        ):
            _check_scale(factors[position], x.shape)
            precision = jnp.finfo(dtype)
            reach = jnp.asarray(c, x.dtype) * jnp.asarray(factors[position], x.dtype)
            reach = at_least(reach, smallest_reach(x, float(precision.eps)))
            if dtype != x.dtype:
                # Divide by the distance that the rounded probe really moves.
                far = jax.lax.reduce_precision(abs(x) + reach, precision.nexp, precision.nmant)
                reach = far - abs(x)
            reaches.append(reach)
        return reaches

    def params_at(self, point: list[jax.Array]) -> PyTree:
        """The parameters, with the perturbed leaves replaced by ``point``."""
        return self._merge(point, self.leaves)

    def as_updates(self, gradient: list[jax.Array]) -> PyTree:
        """``gradient`` shaped like the parameters, with zeros for the other arrays."""
        return self._merge(gradient, [_zero_update(leaf) for leaf in self.leaves])

    def _merge(self, chosen: list[jax.Array], others: list[Any]) -> PyTree:
        leaves = list(others)
        for position, leaf, dtype in zip(self.positions, chosen, self.dtypes, strict=True):
            leaves[position] = leaf.astype(dtype)
        return jax.tree.unflatten(self.structure, leaves)


def _check_scale(scale: Any, shape: tuple[int, ...]) -> None:
    if np.shape(scale) not in ((), shape):
        raise ValueError(f"`scales` has shape {np.shape(scale)} for a parameter of shape {shape}.")
    check_all_positive("scales", scale)


def _zero_update(leaf: Any) -> jax.Array | None:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
        return None
    return (
        None if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key) else jnp.zeros_like(leaf)
    )


def as_measurement(value: Any, advice: str = "Return only the loss.") -> jax.Array:
    """An objective's output as a scalar in float32 or better."""
    check_scalar(value, advice)
    value = jnp.asarray(value).reshape(())
    return value.astype(jnp.promote_types(value.dtype, jnp.float32))


def measure_points(
    measure: Callable[[jax.Array, jax.Array], jax.Array],
    key: jax.Array,
    num_points: int,
    size: int,
    crn: bool,
) -> jax.Array:
    """``measure(index, key)`` for every index.

    Outside a JAX transformation these are plain calls, so the objective may be any Python code.
    """

    def at(index: jax.Array) -> jax.Array:
        return measure(index, key if crn else jax.random.fold_in(key, index))

    indices = jnp.arange(num_points, dtype=jnp.int32)
    if not inside_transformation(key):
        return jnp.stack([at(index) for index in indices])

    def at_all() -> jax.Array:
        return jax.vmap(at)(indices) if num_points * size <= AT_ONCE else jax.lax.map(at, indices)

    return trace_unfrozen(at_all, lambda: at(indices[0]))


def estimate_gradient(
    estimator: GradientEstimator,
    objective: Callable[[PyTree, jax.Array], jax.Array],
    probed: Probed,
    c: Scalar,
    scales: PyTree,
    key: jax.Array,
    crn: bool,
) -> tuple[PyTree, jax.Array]:
    """One gradient estimate of ``objective(params, key)``, and the measurements behind it."""
    direction_key, noise_key = jax.random.split(key)

    count = estimator.num_points(probed.size)

    def measure(index: jax.Array, noise: jax.Array) -> jax.Array:
        center, key = probed.center, direction_key
        if count * probed.size > AT_ONCE:
            # Else XLA lifts the direction and the reach out of the loop, and stores both whole.
            center, key, index = jax.lax.optimization_barrier((center, key, index))
        point = estimator.probe(key, center, probed.reach(c, scales, center), index)
        return objective(probed.params_at(point), noise)

    values = measure_points(measure, noise_key, count, probed.size, crn)
    gradient = estimator.combine(direction_key, probed.center, probed.reach(c, scales), values)
    return probed.as_updates(gradient), values
