"""Random directions for a large model: the same numbers, of which few are ever held at once.

A leaf's direction is kept as a seed, and is expanded where it is used. The seed is a key, or one
bit for each sign. Only a small leaf holds its direction itself.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core.structs import PyTree, static, struct
from jspsa._core.threefry import Words, hash_counter, to_bits
from jspsa._tracing.jaxprs import bind, inner_jaxprs, replay
from jspsa._tracing.primitives import CALLS
from jspsa.estimators.gradient import RandomDirections, by_shape
from jspsa.perturbations import WORD_BITS, Shape, packed_shape, unpack_signs

# XLA fuses a bias into its layer's activation, which an expansion would keep from vectorising.
SMALL = 2**16
# The directions are summed for leaves of so many numbers at a time, in float32.
_MOST_SUMMED = 2**24
# Each entry of these comes from the random word of its own place.
_ENTRYWISE_LAWS = ("asymmetric_bernoulli", "gaussian", "uniform")


@struct
class SeededDirections(RandomDirections):
    """For the leaves at ``places`` among ``count``. A single direction's seeds are ``held``."""

    count: int = static()  # type: ignore[assignment]
    places: tuple[int, ...] = static()
    held: list[jax.Array] | None = None

    @classmethod
    def of(cls, plain: RandomDirections, key: jax.Array, like: list[Any]) -> "SeededDirections":
        places = tuple(range(len(like)))
        seeded = cls(plain.perturbation, plain.directions, plain.divides, len(like), places)
        held = seeded.seeds(key, like, 0) if plain.directions == 1 else None
        return dataclasses.replace(seeded, held=held)

    def seeds(self, key: jax.Array, like: list[Any], number: Any) -> list[jax.Array]:
        if self.held is not None:
            return self.held
        keys = self.leaf_keys(key, self.count, number)
        return _stored(lambda: by_shape(self._seed, keys, like, self.places), key)

    def _seed(self, key: jax.Array, x: Any) -> jax.Array:
        if x.size < SMALL:
            return self.perturbation.sample(key, x.shape, x.dtype)
        return _bits(key, packed_shape(x.shape)) if self._packs(x) else jax.random.key_data(key)

    def _packs(self, x: Any) -> bool:
        """Explicit sharding would put all the packed signs on every device."""
        return self.perturbation.name == "rademacher" and not any(jax.typeof(x).sharding.spec)

    def has_layers(self, x: Any) -> bool:
        """Whether a part of its direction along the first axis can be made alone."""
        if x.ndim < 2 or not _is_counted(x.size):
            return False
        if self.perturbation.name == "rademacher":
            return x.ndim > 2 and math.prod(x.shape[1:-1]) % WORD_BITS == 0
        return self.perturbation.name in _ENTRYWISE_LAWS

    def expanded(self, seed: jax.Array, x: jax.Array, layer: jax.Array | None = None) -> jax.Array:
        """The direction of the leaf ``x``, or of its part ``layer``."""
        if x.size < SMALL:
            return seed
        shape, spec = x.shape, jax.typeof(x).sharding.spec
        if layer is not None:
            shape, spec = shape[1:], jax.P(*spec[1:])
        if self._packs(x):
            words = seed if layer is None else seed.reshape(len(x), *packed_shape(shape))[layer]
            return unpack_signs(words, shape, x.dtype)

        def draw(words: jax.Array, part: jax.Array) -> jax.Array:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")

            def sample(key: jax.Array) -> jax.Array:
                return self.perturbation.sample(key, shape, x.dtype)

            if self.perturbation.name == "custom" or not _is_counted(x.size):
                return sample(key)
            return _with_bits_of_part(jax.make_jaxpr(sample)(key), part, key)[0]

        if any(spec):
            draw = jax.sharding.auto_axes(
                draw, out_sharding=jax.typeof(x).sharding.update(spec=spec)
            )
        # Like leaves would else share their counters, and XLA would store the bits of them all.
        part = jnp.uint32(0) if layer is None else layer.astype(jnp.uint32)
        return draw(*lax.optimization_barrier((seed, part)))

    def direction(self, key: jax.Array, like: PyTree, number: jax.Array | int = 0) -> PyTree:
        return list(map(self.expanded, self.seeds(key, like, number), like))

    def combine(self, key: jax.Array, center: PyTree, reach: PyTree, values: jax.Array) -> PyTree:
        if self.held is not None:
            return super().combine(key, center, reach, values)
        sums = []
        for run in _runs(center):
            part = dataclasses.replace(self, places=self.places[run])
            sums += part.summed(key, center[run], reach[run], values, together=False)
        return sums


def _runs(leaves: list[Any]) -> Iterator[slice]:
    first = total = 0
    for place, leaf in enumerate(leaves):
        if total and total + leaf.size > _MOST_SUMMED:
            yield slice(first, place)
            first, total = place, 0
        total += leaf.size
    yield slice(first, len(leaves))


def _stored(make: Callable[[], list[jax.Array]], key: jax.Array) -> list[jax.Array]:
    """On a CPU, XLA would else hash again for each sign that it unpacks."""
    made = jax.jit(make)

    def in_branch() -> list[jax.Array]:
        always = (jax.random.key_data(key)[0] | 1) > 0
        return lax.cond(always, made, lambda: jax.tree.map(jnp.zeros_like, made.eval_shape()))

    return lax.platform_dependent(cpu=in_branch, default=made)


def _is_counted(size: int) -> bool:
    """Whether JAX makes random word ``n`` of so many by hashing the number ``n``."""
    return jax.threefry_partitionable.value and size < 2**32


def _bits(key: jax.Array, shape: Shape, part: Any = 0, width: int = 32) -> jax.Array:
    """Part ``part`` of a stack of ``jax.random.bits``, whose rounds XLA cannot fuse on a CPU."""
    if not _is_counted(math.prod(shape)):
        return jax.random.bits(key, shape, f"uint{width}")
    counters = jnp.asarray(part, jnp.uint32)
    for axis, length in enumerate(shape):
        counters = counters * jnp.uint32(length) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    return to_bits(hash_counter(Words(*jax.random.key_data(key)), counters), width)


def _with_bits_of_part(closed_jaxpr: Any, part: jax.Array, *arguments: Any) -> list[Any]:
    def apply(equation: Any, *arrays: Any) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return _with_bits_of_part(inner_jaxprs(equation)[0], part, *arrays)
        if name == "random_bits":
            return [_bits(arrays[0], params["shape"], part, params["bit_width"])]
        return bind(equation, *arrays)

    return replay(closed_jaxpr, arguments, apply)
