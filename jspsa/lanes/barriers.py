"""What makes it safe to leave barriers to fusion in a compiled program.

What comes out of a barrier, or unchanged out of a call, is the same memory under a second name.
XLA overlooks that name when it lets a kernel write over an operand, so a kernel that reads both
would read its own results. Only an array that nothing else reads may therefore get a second name.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._tracing.primitives import is_key

#: The primitives that are lowered with barriers of their own, which lack that care.
WITH_BARRIERS = frozenset({"optimization_barrier", "checkpoint", "remat2"})


def unshared(array: jax.Array) -> jax.Array:
    """The same values, from an operation that XLA keeps and LLVM drops. XLA would drop a copy."""
    array = jnp.asarray(array)
    if is_key(array.dtype):
        words = unshared(jax.random.key_data(array))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        return lax.complex(unshared(lax.real(array)), unshared(lax.imag(array)))
    if jnp.issubdtype(array.dtype, jnp.floating):
        bits = jnp.finfo(array.dtype)
        return lax.reduce_precision(array, bits.nexp, bits.nmant)
    return lax.bitwise_and(array, array)
