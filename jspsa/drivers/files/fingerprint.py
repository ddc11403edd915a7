"""Stable text for a run's settings, so that a file can be matched with the call that made it."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LONGEST_LISTED = 8
_DEEPEST = 8


def digest(*arrays: Any) -> str:
    checksum = hashlib.sha256()
    for array in arrays:
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array)
        if not array.dtype.hasobject:
            checksum.update(array.tobytes())
    return checksum.hexdigest()[:16]


def describe(value: Any, depth: int = 0) -> Any:
    """``value`` as JSON data that is the same in every process. Unset options are left out."""
    inner = functools.partial(describe, depth=depth + 1)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_short = value.size <= _LONGEST_LISTED and jnp.issubdtype(value.dtype, jnp.number)
        return inner(np.asarray(value, float).tolist()) if is_short else digest(value)
    if depth > _DEEPEST:
        return None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = ["name", *(field.name for field in dataclasses.fields(value))]
        value = {name: getattr(value, name, None) for name in names}
    if isinstance(value, dict):
        return {str(name): inner(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, functools.partial):
        return [
            inner(getattr(value.func, "fun", value.func)),
            inner(value.args),
            inner(value.keywords),
        ]
    # A schedule or an optimizer is a closure over its numbers. Private names are free to change.
    name = getattr(value, "__name__", type(value).__name__)
    numbers = [inner(cell) for cell in _closure(value) if not isinstance(cell, dict | list)]
    return ["function" if name.startswith("_") else name, *numbers]


def _closure(function: Any) -> list[Any]:
    contents = []
    for cell in getattr(function, "__closure__", None) or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            continue
    return contents
