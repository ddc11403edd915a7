"""Which leaves of a pytree are parameters, and their form while they are perturbed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import check_all_positive, is_traced
from jspsa._core.space import at_least, smallest_reach
from jspsa._core.structs import PyTree, Scalar, spread

_ARRAYS = jax.Array | np.ndarray | np.generic


def is_inexact(leaf: Any) -> bool:
    """Whether ``leaf`` is a real or complex floating-point number, or an array of them."""
    if isinstance(leaf, _ARRAYS):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


class Probed:
    """The leaves of ``params`` that get perturbed: the floats that ``mask`` does not freeze.

    Attributes:
        originals: Those leaves.
        center: The same, in float32 or better, so that differences keep their digits. A complex
            leaf is its real and imaginary parts, stacked on a new first axis.
        dtypes: The dtypes in which the objective sees them.
    """

    def __init__(self, params: PyTree, mask: PyTree = None) -> None:
        self.params = params
        self.leaves, self.structure = jax.tree.flatten(params)
        free = jax.tree.leaves(trained_leaves(params, mask))
        self.is_setting = module_settings(params)
        self.positions = [
            position
            for position, leaf in enumerate(self.leaves)
            if free[position] and is_inexact(leaf) and not self.is_setting[position]
        ]
        self.originals = [jnp.asarray(self.leaves[i]) for i in self.positions]
        self.dtypes = [leaf.dtype for leaf in self.originals]
        self.center = list(map(widened, self.originals))
        self.size = sum(leaf.size for leaf in self.center)
        if self.size == 0:
            raise ValueError(
                "There is nothing to perturb: the parameters hold no floats, or the mask freezes "
                "them all. Pass floating-point parameters."
            )

    def reach(
        self, c: Scalar | list[Scalar], scales: PyTree = None, center: list[jax.Array] | None = None
    ) -> list[jax.Array]:
        """Each parameter's probe size: ``c * scales``, widened where rounding would swallow it.

        ``c`` is one number, or one for each leaf of ``center``.
        """
        sizes = c if isinstance(c, list) else [c] * len(self.center)
        each = center or self.center, sizes, self.factors(scales), self.dtypes
        return list(map(reach_of, *each))

    def factors(self, scales: PyTree) -> list[jax.Array]:
        """The entry of ``scales`` for each leaf of ``center``."""
        if isinstance(scales, list) and len(self.leaves) == 1 and self.params is self.leaves[0]:
            scales = jnp.asarray(scales)
        entries = spread("scales", 1.0 if scales is None else scales, self.params)
        factors = []
        for position, x in zip(self.positions, self.center, strict=True):
            _check_scale(entries[position], np.shape(self.leaves[position]))
            factor = jnp.asarray(entries[position], x.dtype)
            factors.append(factor[None] if 0 < factor.ndim < x.ndim else factor)
        return factors

    def params_at(self, point: list[jax.Array]) -> PyTree:
        """The parameters, with the perturbed leaves replaced by ``point``."""
        return self._merge(point, self.leaves)

    def as_updates(self, gradient: list[jax.Array]) -> PyTree:
        """``gradient`` shaped like the parameters, with zeros for the other arrays."""
        # Even a zero would turn a module's number into an array, which the next step would train.
        pairs = zip(self.leaves, self.is_setting, strict=True)
        return self._merge(gradient, [None if fixed else _zero_update(x) for x, fixed in pairs])

    def with_trained(self, trained: list[Any], others: list[Any] | None = None) -> PyTree:
        """The parameters, or ``others``, with ``trained`` in place of ``originals``."""
        leaves = list(self.leaves if others is None else others)
        for position, leaf in zip(self.positions, trained, strict=True):
            leaves[position] = leaf
        return jax.tree.unflatten(self.structure, leaves)

    def _merge(self, chosen: list[jax.Array], others: list[Any]) -> PyTree:
        return self.with_trained(list(map(narrowed, chosen, self.dtypes)), others)


def trained_leaves(params: PyTree, mask: PyTree) -> PyTree:
    """A bool for each leaf."""
    if callable(mask) and jax.tree_util.all_leaves([mask]):  # A module of flags is callable too.
        mask = mask(params)
    free, structure = (
        spread("mask", True if mask is None else mask, params),
        jax.tree.structure(params),
    )
    if len(free) != structure.num_leaves or any(np.ndim(flag) or is_traced(flag) for flag in free):  # type: ignore[attr-defined]
        raise ValueError(
            "`mask` must hold one Python bool for each leaf or subtree. Under "
            "optax.inject_hyperparams, list it in `static_args`."
        )
    return jax.tree.unflatten(structure, free)


def widened(leaf: jax.Array) -> jax.Array:
    """A leaf as it is in ``Probed.center``."""
    parts = jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf
    return parts.astype(jnp.promote_types(parts.dtype, jnp.float32))


def narrowed(wide: jax.Array, dtype: Any) -> jax.Array:
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    return (jax.lax.complex(*wide) if is_complex else wide).astype(dtype)


@functools.partial(jax.jit, static_argnames="dtype", inline=True)  # Like leaves are traced once.
def reach_of(x: jax.Array, size: Scalar, factor: jax.Array, dtype: Any) -> jax.Array:
    precision = jnp.finfo(dtype)
    reach = at_least(jnp.asarray(size, x.dtype) * factor, smallest_reach(x, float(precision.eps)))
    if precision.dtype == x.dtype:
        return reach
    # Divide by the distance that the rounded probe really moves.
    return jax.lax.reduce_precision(abs(x) + reach, precision.nexp, precision.nmant) - abs(x)


def module_settings(params: PyTree) -> list[bool]:
    """For each leaf, whether it is a module's Python value, such as a dropout rate.

    A Python float in a plain container is a parameter, as it would be under ``jax.jit``.
    """
    has_arrays = any(isinstance(leaf, _ARRAYS) for leaf in jax.tree.leaves(params))
    return [
        has_arrays and _is_module(node) and not isinstance(leaf, _ARRAYS)
        for node in jax.tree.leaves(params, is_leaf=_is_module)
        for leaf in jax.tree.leaves(node)
    ]


def _is_module(node: Any) -> bool:
    return callable(node) or any(base.__name__ == "Module" for base in type(node).__mro__)


def _check_scale(scale: Any, shape: tuple[int, ...]) -> None:
    if np.shape(scale) not in ((), shape):
        raise ValueError(f"`scales` has shape {np.shape(scale)} for a parameter of shape {shape}.")
    check_all_positive("scales", scale)


def _zero_update(leaf: Any) -> jax.Array | None:
    if not isinstance(leaf, _ARRAYS | int | float | complex):
        return None
    return (
        None if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key) else jnp.zeros_like(leaf)
    )
