"""A large model's sign bits, drawn once for a step rather than again for each probe."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp

from jspsa._core.structs import PyTree, struct
from jspsa._core.threefry import Words, hash_counter, to_bits
from jspsa.estimators.gradient import GradientEstimator, RandomDirections
from jspsa.perturbations import Shape, packed_shape, unpack_signs

# The bits of so many directions take the memory of one float32 copy of the parameters.
_MOST_DIRECTIONS = 32
# A leaf with fewer numbers does not repay the time that a written-out hash takes to compile.
_SMALL = 2**16


@struct
class DrawnSigns(RandomDirections):
    #: For each leaf, the signs of every direction: packed in words, or in a small leaf as floats.
    signs: list[jax.Array]

    def direction(self, key: jax.Array, like: PyTree, number: jax.Array | int = 0) -> PyTree:
        number = number if self.directions > 1 else 0
        return [
            signs[number] if _is_small(x) else unpack_signs(signs[number], x.shape, x.dtype)
            for signs, x in zip(self.signs, like, strict=True)
        ]


def _is_small(leaf: jax.Array) -> bool:
    """XLA fuses a bias into its layer's activation, which unpacking would keep from vectorising."""
    return leaf.size < _SMALL


def with_signs_drawn(
    estimator: GradientEstimator, key: jax.Array, center: list[jax.Array]
) -> GradientEstimator:
    """An estimator with the same directions for ``key``, which holds them if they are signs."""
    if not (
        type(estimator) is RandomDirections
        and estimator.perturbation.name == "rademacher"
        and estimator.directions <= _MOST_DIRECTIONS
    ):
        return estimator

    def draw_leaf(key: jax.Array, x: jax.Array) -> jax.Array:
        if _is_small(x):
            return estimator.perturbation.sample(key, x.shape, x.dtype)
        return random_words(key, packed_shape(x.shape))

    def draw(number: jax.Array) -> list[jax.Array]:
        return list(map(draw_leaf, estimator.leaf_keys(key, len(center), number), center))

    signs = jax.lax.map(draw, jnp.arange(estimator.directions, dtype=jnp.int32))
    return DrawnSigns(estimator.perturbation, estimator.directions, estimator.divides, signs)


def held_in_loop(estimator: GradientEstimator, index: jax.Array) -> GradientEstimator:
    """Ties drawn signs to a loop's index, so that XLA cannot unpack them ahead of the loop."""
    if not isinstance(estimator, DrawnSigns):
        return estimator
    signs, _ = jax.lax.optimization_barrier((estimator.signs, index))
    return dataclasses.replace(estimator, signs=signs)


@functools.partial(jax.jit, static_argnums=1)
def random_words(key: jax.Array, shape: Shape) -> jax.Array:
    """The words of ``jax.random.bits``, which on a CPU loops over the rounds at thrice the cost."""
    count = math.prod(shape)
    if not jax.threefry_partitionable.value:
        return jax.random.bits(key, shape, jnp.uint32)
    data, counters = jax.random.key_data(key), jnp.arange(count, dtype=jnp.uint32)
    # The branch is always taken. It stops XLA from hashing again for each sign that it unpacks.
    return jax.lax.cond(
        (data[0] | 1) > 0,
        lambda: to_bits(hash_counter(Words(*data), counters), 32).reshape(shape),
        lambda: jnp.zeros(shape, jnp.uint32),
    )
