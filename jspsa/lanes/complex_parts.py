"""Operations on complex arrays, in terms of their real and imaginary parts.

XLA interleaves the two parts, and so cannot load either into a vector.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jspsa._tracing.graph import Call
from jspsa._tracing.jaxprs import inner_jaxprs
from jspsa._tracing.primitives import applies_function, scan_counts

# Which side of its cut each of these takes depends on the sign of a zero.
_BRANCHED = frozenset("acos acosh asin asinh atan atanh log log1p pow rsqrt sqrt".split())  # noqa: SIM905


class Parts(NamedTuple):
    """A complex array. A part that is known to be zero is ``None``, but never are both."""

    real: Any
    imag: Any


def is_complex(dtype: Any) -> bool:
    return dtype in (np.complex64, np.complex128)


def part_type(dtype: Any) -> np.dtype:
    return np.finfo(dtype).dtype


def has_branch_cut(jaxpr: Any) -> bool:
    """Such a program must stay whole, since a part that is left out has no sign."""
    return any(
        equation.primitive.name == "atan2"
        or (equation.primitive.name in _BRANCHED and is_complex(equation.outvars[0].aval.dtype))
        or any(map(has_branch_cut, inner_jaxprs(equation)))
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


def _parts(x: Any) -> Parts:
    return x if isinstance(x, Parts) else Parts(x, None)


def _filled(z: Parts) -> Parts:
    zeros = jnp.zeros_like(jax.tree.leaves(z)[0])
    return Parts(*(zeros if part is None else part for part in z))


def _plus(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _minus(a: Any, b: Any) -> Any:
    return a if b is None else -b if a is None else a - b


def _product(multiply: Callable[[Any, Any], Any], z: Parts, w: Parts) -> Parts:
    def times(a: Any, b: Any) -> Any:
        return None if a is None or b is None else multiply(a, b)

    return Parts(
        _minus(times(z.real, w.real), times(z.imag, w.imag)),
        _plus(times(z.real, w.imag), times(z.imag, w.real)),
    )


def _on_each_part(apply: Callable[..., Any], *arguments: Any) -> Parts:
    """For an operation that only moves or adds the entries of its complex arguments."""
    numbers = [z for z in arguments if isinstance(z, Parts)]

    def on(side: int) -> Any:
        if all(z[side] is None for z in numbers):
            return None
        return apply(*(_filled(z)[side] if isinstance(z, Parts) else z for z in arguments))

    return Parts(on(0), on(1))


def _linear(call: Call, *arguments: Any) -> Parts:
    return _on_each_part(call, *arguments)


def _gather(call: Call, z: Parts, indices: jax.Array) -> Parts:
    if call.params["mode"] is not lax.GatherScatterMode.FILL_OR_DROP:
        return _linear(call, z, indices)
    fill = complex(call.params["fill_value"])
    calls = [call.but(fill_value=part) for part in (fill.real, fill.imag)]
    return Parts(*(each(part, indices) for each, part in zip(calls, _filled(z), strict=True)))


def _scatter(scatter: Callable[..., Any], call: Call, *arguments: Any) -> Any:
    if applies_function(call):
        return NotImplemented
    names = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
    options = {name: call.params[name] for name in names}
    return _on_each_part(functools.partial(scatter, **options), *arguments)


def _convert(call: Call, z: Any) -> Any:
    dtype = call.params["new_dtype"]
    if not is_complex(dtype):
        return NotImplemented
    return jax.tree.map(lambda part: part.astype(part_type(dtype)), _parts(z))


def _dot(call: Call, z: Any, w: Any) -> Parts:
    dtype = part_type(call.dtype)
    z, w = jax.tree.map(lambda part: part.astype(dtype), (_parts(z), _parts(w)))
    return _product(call.but(preferred_element_type=dtype), z, w)


def _divide(call: Call, z: Parts, w: Parts) -> Parts:
    if w.imag is not None:  # Scaled first, so that the squares neither overflow nor vanish.
        w = _filled(w)
        # A number with one infinite part is infinite, even if the other is NaN.
        is_infinite = jnp.isinf(w.real) | jnp.isinf(w.imag)
        w = Parts(*(jnp.where(is_infinite & jnp.isnan(a), 0, a) for a in w))
        scale = jnp.maximum(abs(w.real), abs(w.imag))
        conjugate = Parts(
            *(jnp.where(abs(a) == scale, jnp.copysign(1, a), a / scale) for a in (w.real, -w.imag))
        )
        z = _product(lax.mul, z, conjugate)
        w = Parts(w.real * conjugate.real - w.imag * conjugate.imag, None)
    return jax.tree.map(lambda part: part / w.real, z)


def _abs(call: Call, z: Parts) -> jax.Array:
    a, b = map(abs, _filled(z))
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high * jnp.sqrt(1 + jnp.where(a == b, 1, low / high) ** 2)


def _exp(call: Call, z: Parts) -> Any:
    if z.real is not None:  # XLA takes care over an overflow in one factor.
        return NotImplemented
    return Parts(jnp.cos(z.imag), jnp.sin(z.imag))


def _scan(call: Call, *arguments: Any) -> list[Any]:
    params, (first, count) = call.params, scan_counts(call.params)

    def join(z: Any) -> Any:
        return lax.complex(*_filled(z)) if isinstance(z, Parts) else z

    def body(carry: list[Any], row: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        results = core.jaxpr_as_fun(params["jaxpr"])(*map(join, (*arguments[:first], *carry, *row)))
        results = [Parts(z.real, z.imag) if is_complex(z.dtype) else z for z in results]
        return results[:count], results[count:]

    carry = [_filled(z) if isinstance(z, Parts) else z for z in arguments[first : first + count]]
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(body, carry, arguments[first + count :], **options)
    return [*carry, *rows]


_LINEAR = """broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice neg pad
reduce_sum reshape rev select_n slice squeeze stack stop_gradient tile transpose"""

#: Each takes the call and its arguments, the complex ones as ``Parts``. It may decline.
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_LINEAR.split(), _linear),
    "abs": _abs,
    "add": lambda call, z, w: Parts(*map(_plus, z, w)),
    "complex": lambda call, real, imag: Parts(real, imag),
    "conj": lambda call, z: Parts(_parts(z).real, _minus(None, _parts(z).imag)),
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _dot,
    "exp": _exp,
    "gather": _gather,
    "imag": lambda call, z: _filled(z).imag,
    "mul": lambda call, z, w: _product(lax.mul, _parts(z), _parts(w)),
    "real": lambda call, z: _filled(z).real,
    "scan": _scan,
    "scatter": functools.partial(_scatter, lax.scatter),
    "scatter-add": functools.partial(_scatter, lax.scatter_add),
    "sub": lambda call, z, w: Parts(*map(_minus, z, w)),
}
