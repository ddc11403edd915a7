"""The gain sequences ``a_k`` and ``c_k``, as optax schedules that count from ``k = 0``."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jax.tree_util import Partial

from jspsa._core.checks import as_float, check_non_negative, check_positive
from jspsa._core.structs import Scalar, struct

__all__ = ["probe_size", "step_size"]

Schedule: TypeAlias = Callable[[Any], Any]
Gain: TypeAlias = Scalar | Schedule

# The slowest decays that still converge: Spall, "Implementation of the simultaneous
# perturbation algorithm for stochastic optimization".
ALPHA = 0.602
GAMMA = 0.101


@struct
class PowerDecay:
    """``scale / (k + 1 + offset)^exponent``."""

    scale: Scalar
    offset: Scalar
    exponent: Scalar

    def __call__(self, k: Any) -> Any:
        return self.scale / (k + 1.0 + self.offset) ** self.exponent


def step_size(a: Scalar, *, A: Scalar = 0.0, alpha: Scalar = ALPHA) -> PowerDecay:
    """The schedule ``a_k = a / (k + 1 + A)^alpha``.

    >>> step_size(1.0, A=3, alpha=0.5)(0)
    0.5
    """
    check_positive("a", a)
    check_non_negative("A", A)
    check_non_negative("alpha", alpha)
    return PowerDecay(as_float(a), as_float(A), as_float(alpha))


def probe_size(c: Scalar, *, gamma: Scalar = GAMMA) -> PowerDecay:
    """The schedule ``c_k = c / (k + 1)^gamma``."""
    check_positive("c", c)
    check_non_negative("gamma", gamma)
    return PowerDecay(as_float(c), 0.0, as_float(gamma))


def checked_gain(
    name: str, gain: Gain | None, *, zero_allowed: bool = False, **decay: Scalar | None
) -> Any:
    """Validate a gain that is a number, a schedule or left out, and make a pytree of it.

    ``decay`` holds the options that shape a number's decay, which a schedule would override.
    """
    given = [option for option, value in decay.items() if value is not None]
    for option in given:
        check_non_negative(option, decay[option])
    if gain is None:
        return None
    if not callable(gain):
        (check_non_negative if zero_allowed else check_positive)(name, gain)
        return as_float(gain)
    if given:
        raise ValueError(
            f"`{name}` is a schedule, so `{given[0]}` would have no effect. "
            f"Leave `{given[0]}` out, or pass `{name}` as a number."
        )
    is_pytree = not jax.tree_util.all_leaves([gain])
    return gain if is_pytree else Partial(gain)


def gain_at(gain: Gain, k: Any) -> Any:
    return gain(k) if callable(gain) else gain
