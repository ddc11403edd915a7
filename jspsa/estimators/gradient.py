"""Gradient estimators, each in two halves: where to measure, and how to combine the values.

``center`` is any pytree of floats, and ``reach`` a pytree like it that holds the probe size of each
parameter (a scalar will do for a whole leaf). A parameter whose reach is 0 gets gradient 0.
"""

import abc
import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import check_choice, check_count
from jspsa._core.keys import nth_key
from jspsa._core.structs import PyTree, Scalar, static, struct
from jspsa.perturbations import Perturbation, as_perturbation, hadamard_signs


class GradientEstimator(abc.ABC):
    """The two halves of an estimator. Both take the same key, to draw the same directions."""

    @property
    @abc.abstractmethod
    def extent(self) -> Scalar:
        """How many reaches from the centre a probe may lie."""

    @abc.abstractmethod
    def num_points(self, size: int) -> int:
        """The measurements that one estimate takes, for ``size`` parameters."""

    @abc.abstractmethod
    def probe(self, key: jax.Array, center: PyTree, reach: PyTree, index: jax.Array) -> PyTree:
        """The point for measurement ``index``."""

    @abc.abstractmethod
    def combine(self, key: jax.Array, center: PyTree, reach: PyTree, values: jax.Array) -> PyTree:
        """The gradient, from the measurements in the order of their indices."""

    def in_step(
        self, count: jax.Array, key: jax.Array, size: int
    ) -> tuple["GradientEstimator", jax.Array]:
        """The estimator and key for step ``count`` of a run. Random directions need no count."""
        return self, key

    def without_failures(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Values in which those that are not finite count for nothing, and the share that counts.

        If that share is 0, there is no estimate.
        """
        return values, jnp.isfinite(values).all().astype(values.dtype)

    def probes(self, key: jax.Array, center: PyTree, reach: PyTree) -> PyTree:
        """All the points, stacked on a new first axis."""
        size = sum(leaf.size for leaf in jax.tree.leaves(center))
        indices = jnp.arange(self.num_points(size), dtype=jnp.int32)
        return jax.vmap(lambda index: self.probe(key, center, reach, index))(indices)


@struct
class RandomDirections(GradientEstimator):
    """SPSA, which divides by the direction, or RDSA, which multiplies by it."""

    perturbation: Perturbation
    directions: int = static()
    divides: bool = static()

    @property
    def extent(self) -> Scalar:
        # As a constant, it costs a loop nothing.
        return 1.0 if self.are_signs else self.perturbation.extent

    @property
    def are_signs(self) -> bool:
        return self.perturbation.name in ("rademacher", "hadamard")

    def num_points(self, size: int) -> int:
        return 2 * self.directions

    def direction(self, key: jax.Array, like: PyTree, number: jax.Array | int = 0) -> PyTree:
        """Direction ``number``, shaped like the parameters."""
        leaves, structure = jax.tree.flatten(like)
        keys = self.leaf_keys(key, len(leaves), number)
        drawn = by_shape(
            lambda key, x: self.perturbation.sample(key, x.shape, x.dtype),
            keys,
            leaves,
            range(len(leaves)),
        )
        return jax.tree.unflatten(structure, drawn)

    def leaf_keys(self, key: jax.Array, count: int, number: jax.Array | int) -> jax.Array:
        """One key for each leaf, stacked; or the one key of a single leaf."""
        if self.directions > 1:
            key = jax.random.fold_in(key, number)
        return key if count == 1 else jax.random.split(key, count)

    def probe(self, key: jax.Array, center: PyTree, reach: PyTree, index: jax.Array) -> PyTree:
        direction = self.direction(key, center, index >> 1)
        return jax.tree.map(lambda x, c, d: x + side_of(index, x) * c * d, center, reach, direction)

    def combine(self, key: jax.Array, center: PyTree, reach: PyTree, values: jax.Array) -> PyTree:
        size = sum(leaf.size for leaf in jax.tree.leaves(center))
        return self.summed(key, center, reach, values, together=self.directions * size <= AT_ONCE)

    def summed(
        self, key: jax.Array, center: PyTree, reach: PyTree, values: jax.Array, *, together: bool
    ) -> PyTree:
        """The gradient, from all the directions ``together`` or from one after another."""
        slopes = (values[0::2] - values[1::2]) / (2 * self.directions)

        def term(number: jax.Array | int) -> PyTree:
            direction = self.direction(key, center, number)
            return jax.tree.map(lambda d: slopes[number] * self._weight(d), direction)

        def add_term(number: jax.Array, total: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, total, term(number))

        if self.directions == 1:
            total = term(0)
        elif together:
            terms = jax.vmap(term)(jnp.arange(self.directions, dtype=jnp.int32))
            total = jax.tree.map(lambda stacked: stacked.sum(axis=0), terms)
        else:
            total = jax.lax.fori_loop(1, self.directions, add_term, term(0))
        return jax.tree.map(per_reach, total, reach)

    def without_failures(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The estimate is then the mean over the pairs that are whole."""
        pairs = values.reshape(-1, 2)
        is_whole = jnp.isfinite(pairs).all(axis=1, keepdims=True)
        count = is_whole.sum(dtype=values.dtype)
        weight = jnp.where(is_whole.all(), 1, self.directions / jnp.maximum(count, 1))
        return jnp.where(is_whole, weight * pairs, 0).ravel(), count / self.directions

    def _weight(self, direction: jax.Array) -> jax.Array:
        if self.are_signs:  # Their own inverses, with second moment 1.
            return direction
        return 1 / direction if self.divides else direction / self.perturbation.second_moment


@struct
class CycledSigns(RandomDirections):
    """The rows of a Hadamard matrix in turn, from ``first_row``; or from one that the key picks.

    With the Rademacher law, the columns change their signs at random in each cycle. Every direction
    then has that law, and the errors still cancel over a cycle.
    """

    first_row: jax.Array | None = None

    def in_step(
        self, count: jax.Array, key: jax.Array, size: int
    ) -> tuple["CycledSigns", jax.Array]:
        if self.perturbation.name == "rademacher":
            count %= math.ceil(2 ** (size - 1).bit_length() / self.directions)
            key = nth_key(jax.random.key_data(key), -count)  # That of the cycle's first step.
        return dataclasses.replace(self, first_row=count * self.directions), key

    def direction(self, key: jax.Array, like: PyTree, number: jax.Array | int = 0) -> PyTree:
        first = jax.random.bits(key, (), jnp.uint32) if self.first_row is None else self.first_row
        row = first + jnp.asarray(number, first.dtype)
        leaves, structure = jax.tree.flatten(like)
        columns = itertools.accumulate((leaf.size for leaf in leaves), initial=0)
        signs = [
            hadamard_signs(row, column, x.shape, x.dtype)
            for x, column in zip(leaves, columns, strict=False)
        ]
        direction = jax.tree.unflatten(structure, signs)
        if self.perturbation.name == "hadamard":
            return direction
        return jax.tree.map(jnp.multiply, direction, super().direction(key, like))


@struct
class FiniteDifferences(GradientEstimator):
    """FDSA: one parameter at a time."""

    one_sided: bool = static()
    repeats: int = static()

    @property
    def extent(self) -> Scalar:
        return 1.0

    def num_points(self, size: int) -> int:
        return self.repeats * (size + 1 if self.one_sided else 2 * size)

    def probe(self, key: jax.Array, center: PyTree, reach: PyTree, index: jax.Array) -> PyTree:
        index = index // self.repeats
        # One-sided, the last index matches no parameter and so measures the centre.
        moved = index if self.one_sided else index >> 1

        def move(x: jax.Array, c: Scalar, position: jax.Array) -> jax.Array:
            side = 1 if self.one_sided else side_of(index, x)
            return x + jnp.where(position == moved, side * c, 0)

        positions = _split_like(center, lambda size: jnp.arange(size, dtype=jnp.int32))
        return jax.tree.map(move, center, reach, positions)

    def combine(self, key: jax.Array, center: PyTree, reach: PyTree, values: jax.Array) -> PyTree:
        values = values.reshape(-1, self.repeats).mean(axis=1)
        slopes = values[:-1] - values[-1] if self.one_sided else (values[0::2] - values[1::2]) / 2
        return jax.tree.map(per_reach, _split_like(center, lambda _: slopes), reach)

    def without_failures(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The other repeats stand in for one. A parameter with no difference then has slope 0."""
        table = values.reshape(-1, self.repeats)
        table = jnp.where(jnp.isfinite(table), table, finite_mean(table)[:, None])
        is_known = jnp.isfinite(table[:, 0])
        if self.one_sided:
            is_whole = is_known[:-1] & is_known[-1]
            table = jnp.where(is_known[:, None], table, table[-1])
        else:
            is_whole = is_known.reshape(-1, 2).all(axis=1)
            table = jnp.where(is_whole[:, None], table.reshape(len(is_whole), -1), 0)
        return table.ravel(), is_whole.mean(dtype=values.dtype)


#: Probes are built together up to this many numbers, and one by one beyond, to keep memory O(p).
AT_ONCE = 2**18
_FEW_PARTS = 8


def by_shape(
    draw: Callable[[jax.Array, Any], jax.Array],
    keys: jax.Array,
    leaves: list[Any],
    places: Sequence[int],
) -> list[jax.Array]:
    """``draw(keys[place], leaf)`` for each leaf. Like leaves share one program, to compile less."""
    if not keys.ndim:
        return [draw(keys, *leaves)]
    groups = collections.defaultdict(list)
    for number, leaf in enumerate(leaves):
        groups[jax.typeof(leaf)].append(number)
    drawn: dict[int, jax.Array] = {}
    for numbers in groups.values():
        own = [places[number] for number in numbers]
        if len(own) == 1:
            drawn[numbers[0]] = draw(keys[own[0]], leaves[numbers[0]])
        else:
            stacked = jax.vmap(draw, (0, None))(keys[np.array(own)], leaves[numbers[0]])
            drawn.update(zip(numbers, unstacked(stacked), strict=True))
    return [drawn[number] for number in range(len(leaves))]


def unstacked(array: jax.Array) -> list[jax.Array]:
    """XLA compiles equal kernels once, so the places of many parts are kept from it."""
    if len(array) <= _FEW_PARTS:
        return list(jnp.unstack(array))
    places = jax.lax.optimization_barrier(list(np.arange(len(array), dtype=np.uint32)))
    return [jax.lax.dynamic_index_in_dim(array, place, keepdims=False) for place in places]


def per_reach(change: jax.Array, reach: Scalar) -> jax.Array:
    """``change / reach``, and 0 for a parameter that was not moved."""
    return change / jnp.where(reach > 0, reach, jnp.inf)


def finite_mean(values: jax.Array) -> jax.Array:
    """Over the last axis; NaN where no value is finite."""
    is_finite = jnp.isfinite(values)
    return jnp.where(is_finite, values, 0).sum(-1) / is_finite.sum(-1, dtype=values.dtype)


def side_of(index: jax.Array, like: jax.Array) -> jax.Array:
    return (1 - 2 * (index & 1)).astype(like.dtype)


def _split_like(like: PyTree, make_vector: Callable[[int], jax.Array]) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    vector = make_vector(sum(leaf.size for leaf in leaves))
    pieces, start = [], 0
    for leaf in leaves:
        pieces.append(vector[start : start + leaf.size].reshape(leaf.shape))
        start += leaf.size
    return jax.tree.unflatten(structure, pieces)


def spsa(
    *, perturbation: Perturbation | str = "rademacher", directions: int = 1
) -> RandomDirections:
    """SPSA: ``g_i = (y(x + c D) - y(x - c D)) / (2 c D_i)``, two measurements a direction.

    From Spall, "Multivariate stochastic approximation using a simultaneous perturbation gradient
    approximation".

    Args:
        perturbation: The law of ``D``, which must stay away from zero.
        directions: How many independent estimates to average.
    """
    law = as_perturbation(perturbation)
    check_invertible(law)
    return _along(law, directions, divides=True)


def _along(law: Perturbation, directions: int, *, divides: bool) -> RandomDirections:
    kind = CycledSigns if law.name == "hadamard" else RandomDirections
    return kind(law, check_count("directions", directions), divides)


def check_invertible(law: Perturbation) -> None:
    if not law.invertible:
        raise ValueError(
            f"SPSA divides by the perturbation, so it needs finite inverse moments, which the "
            f"{law.name} law lacks. Use RDSA with this law, or SPSA with rademacher. "
            "A custom law that stays away from zero can declare `invertible=True`."
        )


def rdsa(*, perturbation: Perturbation | str = "uniform", directions: int = 1) -> RandomDirections:
    """RDSA: ``g = d (y(x + c d) - y(x - c d)) / (2 c E[d^2])``, two measurements a direction.

    From Prashanth, Bhatnagar, Fu and Marcus, "Adaptive system optimization using random
    directions stochastic approximation".

    Args:
        perturbation: The law of ``d``.
        directions: How many independent estimates to average.
    """
    law = as_perturbation(perturbation)
    return _along(law, directions, divides=False)


def fdsa(*, one_sided: bool = False, repeats: int = 1) -> FiniteDifferences:
    """Finite differences: ``g_i = (y(x + c e_i) - y(x - c e_i)) / 2c``, in ``2p`` measurements.

    Args:
        one_sided: Use ``(y(x + c e_i) - y(x)) / c``: ``p + 1`` measurements, but bias of order
            ``c`` rather than ``c^2``.
        repeats: How many measurements to average at each point.
    """
    return FiniteDifferences(bool(one_sided), check_count("repeats", repeats))


def as_estimator(estimator: GradientEstimator | str) -> GradientEstimator:
    """The estimator itself, or the one that a name stands for."""
    if isinstance(estimator, GradientEstimator):
        return estimator
    named: dict[str, Callable[[], GradientEstimator]] = {"spsa": spsa, "rdsa": rdsa, "fdsa": fdsa}
    check_choice("estimator", estimator, named)
    return named[estimator]()
