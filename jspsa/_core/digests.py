"""Stable text for a run's settings, so that a file can be matched with the call that made it."""

import collections
import dataclasses
import enum
import functools
import hashlib
import os
import random
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LONGEST_LISTED = 8
_DEEPEST = 8
_DEEPEST_ARGUMENT = 24
_SPELLED_OUT = (int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum, os.PathLike)
# Other global variables are mostly logs and caches, which change as a run goes on.
_READ_GLOBALS = (int, float, str, tuple, np.ndarray, jax.Array, types.FunctionType, type)
# The methods that make an object a function, or a part of an optimizer.
_CALLED = ("__call__", "plan", "init", "ask", "tell", "answer", "probe", "combine", "update")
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
    values = _text_digest(_parts(args, {}, _contents))
    return {"args": digest_arrays(args), "args_values": values, "args_code": code_digest(args)}


def code_digest(value: Any) -> str:
    """Of all that ``value`` holds and of its own code, after the name of this Python's bytecode."""
    return f"{sys.implementation.cache_tag}:{_text_digest(_parts(value, {}, _with_code))}"


def _text_digest(parts: Iterator[str]) -> str:
    checksum = hashlib.sha256()
    for part in parts:
        checksum.update(f"{len(part)}:{part}".encode(errors="backslashreplace"))
    return checksum.hexdigest()[:16]


def _parts(
    value: Any, seen: dict[int, Any], contents: Callable[[Any], Any], depth: int = 0
) -> Iterator[str]:
    """Text for all that ``value`` holds, in an order that no process or address decides."""
    yield type(value).__name__
    if value is None or isinstance(value, _SPELLED_OUT):
        yield repr(value)
        return
    # A generator's position is no part of the problem, and is not saved.
    if id(value) in seen or depth > _DEEPEST_ARGUMENT or isinstance(value, _UNREAD):
        return
    inner = functools.partial(_parts, seen=seen, contents=contents, depth=depth + 1)
    if isinstance(value, np.ndarray | jax.Array):
        yield f"{value.dtype}{value.shape}"
        if getattr(value.dtype, "hasobject", False):
            yield from inner(value.tolist())
        else:
            yield digest(value)
        if isinstance(value, np.ma.MaskedArray):
            yield digest(np.ma.getmaskarray(value))
    elif isinstance(value, Mapping | set | frozenset):
        for name in sorted(value, key=lambda name: list(_parts(name, {}, contents, depth + 1))):
            yield from inner((name, value[name]) if isinstance(value, Mapping) else name)
    elif isinstance(value, list | tuple | collections.deque):
        yield str(len(value))
        for item in value:
            yield from inner(item)
    else:
        seen[id(value)] = value  # Objects may refer to each other, and to one object many times.
        yield from inner(contents(value))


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
    # pandas keeps caches beside its data.
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):
        return [np.asarray(part) for part in (value, *value.axes)]
    try:
        # What pickle would store, less the function that rebuilds it. Nothing is pickled.
        reduced = value.__reduce_ex__(4)
    except Exception:  # Such as a lock or an open file.
        return getattr(value, "__dict__", None)
    if isinstance(reduced, str):
        return reduced
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]


def _with_code(value: Any) -> Any:
    """Like ``_contents``, with the user's code and the global numbers and functions it names."""
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_consts
    if isinstance(value, types.FunctionType) and _is_users(value.__module__):
        named = [value.__globals__.get(name) for name in _names_in(value.__code__)]
        read = [each for each in named if isinstance(each, _READ_GLOBALS)]
        return value.__code__, value.__defaults__, value.__kwdefaults__, _closure(value), read
    kind = value if isinstance(value, type) else type(value)
    is_users = _is_users(kind.__module__)
    return _contents(value), [getattr(kind, name, None) for name in _CALLED if is_users]


def _names_in(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


def _is_users(module: str | None) -> bool:
    """The code of Python and of libraries changes with each upgrade, and computes the same."""
    package = (module or "").partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package not in (*sys.stdlib_module_names, "jspsa") and "-packages" not in path


def describe(value: Any, depth: int = 0, *, with_functions: bool = True) -> Any:
    """``value`` as JSON data that is the same in every process. Unset options are left out."""
    inner = functools.partial(describe, depth=depth + 1, with_functions=with_functions)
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
    if callable(value) and not with_functions:
        return "function"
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
