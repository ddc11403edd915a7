"""The kinds of key that users may pass, reduced to one."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

KeyLike: TypeAlias = int | jax.Array | np.ndarray

# The other generators change their output under vmap, or do not compile under sharding.
_GENERATOR = "threefry2x32"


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
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jnp.stack([jnp.uint32(0), key.astype(jnp.uint32)])
    raise TypeError(
        f"`key` must be an int or one JAX key, such as jax.random.key(0), but got {key!r}."
    )


def is_threefry(dtype: Any) -> bool:
    return str(dtype) == "key<fry>"


def wrap_words(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def as_key(key: KeyLike) -> jax.Array:
    return wrap_words(key_words(key))
