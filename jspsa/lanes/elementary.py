"""Float32 functions that XLA computes one element at a time, or in narrow vectors.

These are plain arithmetic, five to ten times as fast, and within three units in the last place.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core.polynomials import ERF_INV_CENTRE, ERF_INV_TAIL, horner

# Minimax fits, highest power first: of (log1p(f) - f) / f**2 for 1 + f within a factor sqrt(2) of
# 1, and of (sin(r) / r - 1) / r**2 and (cos(r) - 1) / r**2 in r**2 for r up to pi / 4.
_LOG = (
    *(-0.0781714128, 0.130012749, -0.132097135, 0.141641392, -0.166111105),
    *(0.200029754, -0.250015228, 0.33333309, -0.499999891),
)
_SINE = (-0.000195137997, 0.00833215358, -0.166666546)
_COSINE = (2.43860669e-05, -0.00138867191, 0.041666622, -0.499999997)

_MANTISSA_BITS = 23
_ROOT_OF_HALF = np.float32(0.5**0.5).view(np.int32)
# These add up to pi / 2. The first three have 12 bits, so that their small multiples are exact.
_QUARTER_TURN = (1.57080078125, -4.453584551811218e-06, -8.706138032721356e-10, 6.22337197e-14)
_LARGEST_SMALL_ANGLE = 4096
# The bits of 1 / (2 pi), from the 32 before the point.
_TURNS_PER_RADIAN = np.array(
    [0, 0x28BE60DB, 0x9391054A, 0x7F09D5F4, 0x7D4D3770, 0x36D8A566, 0x4F10E410], np.uint32
)


@jax.jit
def log1p(x: jax.Array) -> jax.Array:
    total = 1 + x
    edge = jnp.where(total == 0, -np.inf, jnp.where(total > 0, total, np.nan))
    return jnp.where((total > 0) & (total < np.inf), _finite_log1p(x), edge)


def erf_inv(x: jax.Array, halfway: Callable[[jax.Array], jax.Array] = lambda w: w) -> jax.Array:
    """It is as long as two of the others. The first half's result passes through ``halfway``."""
    return _erf_inv_from_log(x, halfway(_log_for_erf_inv(x)))


@jax.jit
def _log_for_erf_inv(x: jax.Array) -> jax.Array:
    return -_finite_log1p(-x * x)


@jax.jit
def _erf_inv_from_log(x: jax.Array, w: jax.Array) -> jax.Array:
    centre, tail = horner(ERF_INV_CENTRE, w - 2.5), horner(ERF_INV_TAIL, jnp.sqrt(w) - 3)
    edge = jnp.where(abs(x) == 1, np.float32(np.inf), np.nan)
    return x * jnp.where(abs(x) < 1, jnp.where(w < 5, centre, tail), edge)


@jax.jit
def sin(x: jax.Array) -> jax.Array:
    quarters, rest = _in_quarter_turns(abs(x))
    return _with_sign(_sine(quarters, rest), _bits(x))


@jax.jit
def cos(x: jax.Array) -> jax.Array:
    quarters, rest = _in_quarter_turns(abs(x))
    return _sine(quarters + 1, rest)


FUNCTIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "log1p": log1p,
    "erf_inv": erf_inv,
    "sin": sin,
    "cos": cos,
}


def _finite_log1p(x: jax.Array) -> jax.Array:
    bits = lax.bitcast_convert_type(1 + x, np.int32)
    exponent = (bits - _ROOT_OF_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float32)
    f = jnp.where(exponent == 0, x, mantissa - 1)
    # Subtracted, which keeps the sign of a zero.
    return (f + f * f * horner(_LOG, f)) - (-exponent).astype(np.float32) * np.float32(np.log(2))


def _in_quarter_turns(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For an angle that is not negative: the nearest number, and the rest in radians."""
    count, rest = jnp.floor(angle * np.float32(2 / np.pi) + 0.5), angle
    for part in _QUARTER_TURN:
        rest -= count * np.float32(part)
    turn = _share_of_turn(angle)
    quarters = (turn + (1 << 29)) >> 30
    left = lax.bitcast_convert_type(turn - (quarters << 30), np.int32).astype(np.float32)
    left = jnp.where(angle < np.inf, left * np.float32(2 * np.pi / 2**32), np.nan)
    is_small = angle < _LARGEST_SMALL_ANGLE
    # The count's low bits, which an addition lines up faster than a conversion would.
    small_quarters = _bits(count + np.float32(2**_MANTISSA_BITS))
    return jnp.where(is_small, small_quarters, quarters), jnp.where(is_small, rest, left)


def _share_of_turn(angle: jax.Array) -> jax.Array:
    """A large angle modulo 2 pi, in units of 2**-32 turns, as Payne and Hanek reduce it.

    The angle is a whole number times a power of two, which picks the 64 bits that matter.
    """
    bits = _bits(angle)
    whole = (bits & (2**_MANTISSA_BITS - 1)) | 2**_MANTISSA_BITS
    first_bit = (bits >> _MANTISSA_BITS) - (127 + _MANTISSA_BITS - 32)
    word, shift = first_bit >> 5, first_bit & 31
    window = [jnp.full_like(bits, value) for value in _TURNS_PER_RADIAN[:3]]
    for index in range(1, len(_TURNS_PER_RADIAN) - 2):
        later = _TURNS_PER_RADIAN[index:]
        window = [jnp.where(word == index, *pair) for pair in zip(later, window, strict=False)]
    high, low = (window[i] << shift | window[i + 1] >> 1 >> (shift ^ 31) for i in range(2))
    # The top of the product with the low word, from halves that cannot overflow.
    top, bottom = whole >> 16, whole & 0xFFFF
    carried = top * (low >> 16) + (bottom * (low >> 16) >> 16) + (top * (low & 0xFFFF) >> 16)
    return whole * high + carried


def _sine(quarters: jax.Array, rest: jax.Array) -> jax.Array:
    square = rest * rest
    even = rest + rest * square * horner(_SINE, square)
    odd = 1 + square * horner(_COSINE, square)
    return _with_sign(jnp.where((quarters & 1) == 0, even, odd), quarters << 30)


def _with_sign(value: jax.Array, bits: jax.Array) -> jax.Array:
    """Negated where the top one of ``bits`` is set."""
    return lax.bitcast_convert_type(_bits(value) ^ (bits & np.uint32(2**31)), np.float32)


def _bits(value: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(value, np.uint32)
