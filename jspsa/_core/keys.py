"""The kinds of key that users may pass, reduced to one."""

import contextlib
import itertools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

KeyLike: TypeAlias = int | jax.Array | np.ndarray

# The other generators change their output under vmap, or do not compile under sharding.
_GENERATOR = "threefry2x32"
# Odd, so that a stream's keys do not repeat within 2**32 counts.
_KEY_STRIDES = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)


def key_words(key: KeyLike) -> Any:
    """The two uint32 words of a Threefry key, from an int, a typed key or a legacy key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        # By hand, since jax.random.key drops the high word unless x64 is on.
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            if is_threefry(key.dtype):
                return jax.random.key_data(key)
            return jax.random.bits(key, (2,), jnp.uint32)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if key.dtype == np.uint32 and key.ndim == 1 and (typed := _typed(key)) is not None:
            return key_words(typed)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jnp.stack([jnp.uint32(0), key.astype(jnp.uint32)])
    raise TypeError(
        f"`key` must be an int or one JAX key, such as jax.random.key(0), but got {key!r}."
    )


def _typed(legacy: Any) -> jax.Array | None:
    """A legacy key does not name its generator, which is most likely the default one."""
    for generator in (None, "rbg"):
        with contextlib.suppress(TypeError):
            return jax.random.wrap_key_data(legacy, impl=generator)
    return None


def is_threefry(dtype: Any) -> bool:
    return str(dtype) == "key<fry>"


def wrap_words(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def nth_key(words: jax.Array, count: jax.Array) -> jax.Array:
    """Keys in arithmetic progression from a random one. A negative ``count`` goes back.

    Threefry is a block cipher, made to give independent streams for related keys, as it does for
    ``jax.random.key(0)``, ``key(1)`` and so on. ``fold_in`` would double the hashing for nothing.
    """
    return wrap_words(words + count.astype(jnp.uint32) * _KEY_STRIDES)


def as_key(key: KeyLike) -> jax.Array:
    return wrap_words(key_words(key))


def seeds_of(words: Any) -> Any:
    """A seed in 31 bits, which any simulator takes, for each row of two key words.

    The words are mixed, since keys are evenly spaced and a simple generator would pass that on.
    This is ``numpy.random.SeedSequence(row).generate_state(1) >> 1`` for all rows at once.
    """
    factors = (np.uint32(0x43B0D7E5 * 0x931E8875**n % 2**32) for n in itertools.count())
    pairs = itertools.pairwise(factors)

    def hashed(value: Any, mask: np.uint32, factor: np.uint32) -> Any:
        value = (value ^ mask) * factor
        return value ^ (value >> 16)

    first, second = words[:, 0], words[:, 1]
    pool = [hashed(word, *next(pairs)) for word in (first, second, 0 * first, 0 * first)]
    for source, target in itertools.permutations(range(4), 2):
        added = hashed(pool[source], *next(pairs))
        mixed = np.uint32(0xCA01F9DD) * pool[target] - np.uint32(0x4973F715) * added
        pool[target] = mixed ^ (mixed >> 16)
    return hashed(pool[0], np.uint32(0x8B51F9DD), np.uint32(0x8B51F9DD * 0x58F38DED % 2**32)) >> 1
