"""The kinds of JAX operation that jspsa tells apart."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

#: These only call the jaxpr that they hold.
CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy
    cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite
    le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg nextafter not or pow
    population_count reduce_precision rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
REDUCERS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# Each takes the operation's params, the output's shape and the arrays, all with their lanes.
REARRANGERS: dict[str, Any] = {
    "broadcast_in_dim": lambda params, shape, x: lax.broadcast_in_dim(
        x, shape, (*params["broadcast_dimensions"], len(shape) - 1)
    ),
    "squeeze": lambda params, shape, x: lax.reshape(x, shape),
    "reshape": lambda params, shape, x: lax.reshape(
        x, shape, params["dimensions"] and (*params["dimensions"], x.ndim - 1)
    ),
    "transpose": lambda params, shape, x: lax.transpose(x, (*params["permutation"], x.ndim - 1)),
    "slice": lambda params, shape, x: lax.slice(
        x,
        (*params["start_indices"], 0),
        (*params["limit_indices"], shape[-1]),
        params["strides"] and (*params["strides"], 1),
    ),
    "rev": lambda params, shape, x: lax.rev(x, params["dimensions"]),
    "concatenate": lambda params, shape, *xs: lax.concatenate(xs, params["dimension"]),
    "stack": lambda params, shape, *xs: jnp.stack(xs, params["axis"]),
}
#: These become plain loops. Others, such as a sort, call a library, which a kernel cannot do.
PLAIN_LOOPS = frozenset(
    """argmax argmin bitcast_convert_type clz complex conj dynamic_slice gather imag iota pad
    random_bits random_fold_in random_gamma random_seed random_split random_unwrap
    random_wrap real split threefry2x32 tile unstack""".split()  # noqa: SIM905
).union(ELEMENTWISE, REARRANGERS, REDUCERS)


def is_half(dtype: Any) -> bool:
    """XLA sums these in float32, which separate additions would not."""
    return jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32


def is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def applies_function(call: Any) -> bool:
    """``x.at[i].apply(f)`` has the same primitive as ``x.at[i].set(y)``."""
    return call.primitive.name == "scatter" and call.params["update_jaxpr"] is not None


def slices(array: Any, axis: int) -> list[jax.Array]:
    return [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()  # Newer JAX.
    return len(list(constants)), len(list(carried))
