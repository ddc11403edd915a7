"""Stable text for a run's settings, so that a file can be matched with the call that made it."""

import collections
import dataclasses
import enum
import functools
import hashlib
import os
import random
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LONGEST_LISTED = 8
_DEEPEST = 8
_DEEPEST_ARGUMENT = 24
_SPELLED_OUT = (int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum, os.PathLike)
_UNREAD = (np.random.Generator, np.random.RandomState, random.Random, Iterator)


def digest(*arrays: Any) -> str:
    checksum = hashlib.sha256()
    for array in arrays:
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array)
        if not array.dtype.hasobject:
            checksum.update(array.tobytes())
    return checksum.hexdigest()[:16]


def digest_arrays(tree: Any) -> str:
    return digest(*(v for v in jax.tree.leaves(tree) if isinstance(v, np.ndarray | jax.Array)))


def describe_args(args: tuple[Any, ...]) -> dict[str, str]:
    """Digests of the arrays' bytes, as format 1 stored them, and of all that ``args`` holds."""
    checksum = hashlib.sha256()
    for part in _parts(args, {}):
        checksum.update(f"{len(part)}:{part}".encode(errors="backslashreplace"))
    return {"args": digest_arrays(args), "args_values": checksum.hexdigest()[:16]}


def _parts(value: Any, seen: dict[int, Any], depth: int = 0) -> Iterator[str]:
    """Text for all that ``value`` holds, in an order that no process or address decides."""
    yield type(value).__name__
    if value is None or isinstance(value, _SPELLED_OUT):
        yield repr(value)
        return
    # A generator's position is no part of the problem, and is not saved.
    if id(value) in seen or depth > _DEEPEST_ARGUMENT or isinstance(value, _UNREAD):
        return
    inner = functools.partial(_parts, seen=seen, depth=depth + 1)
    if isinstance(value, np.ndarray | jax.Array):
        yield f"{value.dtype}{value.shape}"
        if getattr(value.dtype, "hasobject", False):
            yield from inner(value.tolist())
        else:
            yield digest(value)
        if isinstance(value, np.ma.MaskedArray):
            yield digest(np.ma.getmaskarray(value))
    elif isinstance(value, Mapping | set | frozenset):
        for name in sorted(value, key=lambda name: list(_parts(name, {}, depth + 1))):
            yield from inner((name, value[name]) if isinstance(value, Mapping) else name)
    elif isinstance(value, list | tuple | collections.deque):
        yield str(len(value))
        for item in value:
            yield from inner(item)
    else:
        seen[id(value)] = value  # Objects may refer to each other, and to one object many times.
        yield from inner(_contents(value))


def _contents(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        constants = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        return value.__qualname__, constants, value.__defaults__, _closure(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    if isinstance(value, type | types.ModuleType | types.BuiltinFunctionType):
        return value.__name__
    if hasattr(value, "to_numpy") and hasattr(
        value, "axes"
    ):  # pandas keeps caches beside its data.
        return [np.asarray(part) for part in (value, *value.axes)]
    try:
        # What pickle would store, less the function that rebuilds it. Nothing is pickled.
        reduced = value.__reduce_ex__(4)
    except Exception:  # Such as a lock or an open file.
        return getattr(value, "__dict__", None)
    if isinstance(reduced, str):
        return reduced
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]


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
