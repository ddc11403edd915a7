"""Validation of arguments. Traced values pass unchecked, since they cannot be read."""

import difflib
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from jspsa._core.structs import PyTree

#: The most that each argument may ask for: far above real use, and short of exhausting a machine.
LIMITS = {
    "replications": 10**7,
    "grid": 10**5,
    "history": 10**6,
    "directions": 10**6,
    "repeats": 10**6,
    "samples": 10**6,
    "final_measurements": 10**6,
    "scoring_measurements": 10**6,
}
#: The most numbers that the answers and histories of one call may hold together.
MOST_RESULT_NUMBERS = 2**32


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_array(leaf: Any) -> bool:
    """Whether ``leaf`` is an array that JAX can take."""
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and (leaf.dtype.kind in "biufc" or leaf.dtype == jnp.bfloat16)
    )


def array_module(tree: PyTree) -> Any:
    """NumPy where values can be read, since it neither compiles nor drops float64."""
    return jnp if is_traced(tree) else np


def inside_transformation(tree: PyTree) -> bool:
    """Like ``is_traced``, but true anywhere under ``jax.jit``, where even a constant is traced."""
    # Looking at the trace only saves the time of making an array.
    is_plain = type(find_top_trace(())).__name__ == "EvalTrace"
    return is_traced(tree if is_plain else (tree, jax.device_put(0)))


def as_float(value: Any) -> Any:
    """A Python float unless traced, so that ``1``, ``1.0`` and ``np.float64(1)`` compile alike."""
    return value if isinstance(value, jax.core.Tracer) else float(value)


def check_number(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> None:
    """Require one finite number for which ``holds`` is true; ``wanted`` says so in words."""
    if isinstance(value, jax.core.Tracer):
        return
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim == 0
    if isinstance(value, bool) or not (is_array or isinstance(value, numbers.Real)):
        raise TypeError(f"`{name}` must be a number ({wanted}), but got {value!r}.")
    if not (np.isfinite(float(value)) and holds(float(value))):
        raise ValueError(f"`{name}` must be finite and {wanted}, but got {value}.")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, lambda number: number > 0, "positive")


def check_all_positive(name: str, values: Any) -> None:
    if not is_traced(values) and not np.all(np.isfinite(values) & (np.asarray(values) > 0)):
        raise ValueError(f"`{name}` must be finite and positive, but got {values}.")


def check_non_negative(name: str, value: Any) -> None:
    check_number(name, value, lambda number: number >= 0, "zero or positive")


def check_fraction(name: str, value: Any) -> None:
    check_number(name, value, lambda number: 0 <= number < 1, "in [0, 1)")


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as an int, within any limit on ``name``. Whole floats such as 1e4 pass."""
    count = check_whole(name, value, minimum)
    check_limit(name, count)
    return count


def check_limit(name: str, count: int) -> None:
    if count > LIMITS.get(name, count):
        raise ValueError(
            f"`{name}` asks for {count:,}, but the limit is {LIMITS[name]:,}. Lower it."
        )


def check_whole(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` fixes shapes, so it cannot be traced. Pass a Python int; "
            "under optax.inject_hyperparams, list it in `static_args`."
        )
    check_number(
        name,
        value,
        lambda number: number >= minimum and number.is_integer(),
        f"a whole number of at least {minimum}",
    )
    return int(value)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(choices)}.")
