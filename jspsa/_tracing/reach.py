"""Reads a function's code to find all that it can reach, if that is only JAX, numbers and arrays.

Such a function has nowhere to leave a tracer, and its trace cannot change unless one of those does.
Whatever is not known to be harmless counts against it.
"""

import builtins
import dataclasses
import dis
import functools
import itertools
import math
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._tracing.authors import Author, author_of_file, author_of_module
from jspsa._tracing.jaxprs import Same


def _named(module: Any, names: str) -> Iterator[Any]:
    return (getattr(module, name) for name in names.split())


_MOST_OBJECTS, _MOST_BYTES = 2000, 2**20
_PLAIN = frozenset({type(None), bool, int, float, complex, str, range})
_PURE = frozenset(
    map(
        id,
        (
            *_named(builtins, "abs all any bool complex dict divmod enumerate float int len list"),
            *_named(builtins, "map max min pow range reversed round slice sorted sum tuple zip"),
            *_named(np, "bool_ int32 int64 uint32 float32 float64 complex64 complex128"),
            *_named(np, "arange array asarray diag eye full kron linspace ones where zeros"),
            *_named(itertools, "combinations pairwise product"),
            *_named(functools, "partial reduce"),
            *(value for value in vars(math).values() if type(value) is type(math.sqrt)),
        ),
    )
)
_ESCAPES = ("IMPORT", "LOAD_BUILD_CLASS", "STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR")
_ITEM_WRITES = frozenset({"STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"})
_ATTRIBUTE_READS = frozenset({"LOAD_ATTR", "LOAD_METHOD"})
# The methods that change a list, a dict or a NumPy array.
_WRITERS = frozenset(
    """append byteswap clear extend fill insert partition pop popitem put remove resize reverse
    setdefault setfield setflags sort update""".split()  # noqa: SIM905
)
# These lead from JAX or from an array to a file, or to memory that is not the array's.
_LEAKS = frozenset({"base", "ctypes", "dump", "load", "save", "savez", "tofile"})
_JITTED: Any = type(jax.jit(abs))


class _UnknownError(Exception):
    pass


@dataclasses.dataclass
class Reach:
    """All that some functions and values lead to.

    Attributes:
        contents: Equal at two moments only if nothing within reach has changed.
        may_write: Whether the code can change a container, be it one of its own.
        has_mutable: Whether a list, a dict or a NumPy array is within reach.
        has_jax: Whether an array, a function or a module of JAX's is.
    """

    contents: list[Any] = dataclasses.field(default_factory=list)
    may_write: bool = False
    has_mutable: bool = False
    has_jax: bool = False
    numpy_bytes: int = 0

    @property
    def changes_nothing(self) -> bool:
        return not (self.may_write and self.has_mutable)


def reach_of(*roots: Any) -> Reach | None:
    """``None`` if it holds anything unknown, or too much."""
    reach, queue = Reach(), list(roots)
    places: dict[int, int] = {}
    try:
        for value in queue:
            if type(value) in _PLAIN:
                reach.contents.append(repr(value))  # It tells 1 from 1.0, and 0.0 from -0.0.
            elif id(value) in places:
                reach.contents.append(places[id(value)])
            else:
                places[id(value)] = len(reach.contents)
                summary, parts = _read(value, reach)
                reach.contents.append((summary, len(parts)))
                queue.extend(parts)
            if len(queue) > _MOST_OBJECTS:
                return None
    # The others come from a name or a cell that is not bound.
    except (_UnknownError, AttributeError, KeyError, ValueError):
        return None
    return reach


def _read(value: Any, reach: Reach) -> tuple[Any, Any]:
    """What sets ``value`` apart, and the values that it leads to."""
    kind = type(value)
    reach.has_mutable |= kind in (list, dict, np.ndarray)
    if kind in (tuple, list):
        return kind, value[: _MOST_OBJECTS + 1]
    if kind is dict:
        return kind, (tuple(value), tuple(value.values()))
    if (kind is np.ndarray or issubclass(kind, np.generic)) and value.dtype.kind in "biufc":
        reach.numpy_bytes += value.nbytes
        if reach.numpy_bytes > _MOST_BYTES:
            return object(), ()  # Slower to compare than to trace, so it counts as changed.
        return (kind, value.dtype, value.shape, value.strides, value.tobytes()), ()
    if kind is np.ufunc and getattr(np, value.__name__, None) is value:
        reach.may_write = True  # It takes `out` by position too.
        return Same(value), ()
    is_array = issubclass(kind, jax.Array) and not is_traced(value)
    if is_array or kind is _JaxFunction or _is_jaxs(value):
        reach.has_jax = True
        return value if kind is _JaxFunction else Same(value), ()
    if id(value) in _PURE:
        return Same(value), ()
    if kind not in (types.FunctionType, functools.partial, _JITTED):
        raise _UnknownError
    summary, parts = _read_callable(value, reach)
    attributes = {name: each for name, each in vars(value).items() if not name.startswith("_")}
    return (summary, *attributes), (*parts, *attributes.values())


def _read_callable(value: Any, reach: Reach) -> tuple[Any, Any]:
    if type(value) is functools.partial:
        return tuple(value.keywords), (value.func, value.args, *value.keywords.values())
    if type(value) is _JITTED:
        reach.has_jax = True
        # Its cache can be cleared unseen, so it counts as changed. That cache makes a trace cheap.
        return object(), (value.__wrapped__,)
    code, keywords = _read_code(value.__code__), value.__kwdefaults__ or {}
    reach.may_write |= code.may_write
    parts = [value.__defaults__, *keywords.values()]
    parts += [cell.cell_contents for cell in value.__closure__ or ()]
    for name, *attributes in code.names:
        found = value.__globals__[name] if name in value.__globals__ else vars(builtins)[name]
        found, attributes = _past_modules(found, attributes)
        reach.may_write |= not _WRITERS.isdisjoint(attributes)
        parts.append(found)
    return (Same(value.__code__), *keywords), parts


class _JaxFunction(Same):
    """Whatever callable a module of JAX's holds."""


def _past_modules(value: Any, attributes: list[str]) -> tuple[Any, list[str]]:
    """Follows a name such as ``np.pi.real`` until it is no module."""
    while type(value) is types.ModuleType and attributes:
        is_jaxs, value = _is_jax_module(value), getattr(value, attributes.pop(0))
        if is_jaxs and callable(value) and not _is_users(value):
            return _JaxFunction(value), attributes
    return value, attributes


class _Code(NamedTuple):
    #: The globals that it reads, each with the attributes that follow it.
    names: tuple[tuple[str, ...], ...]
    may_write: bool


@functools.lru_cache(maxsize=1024)
def _read_code(code: types.CodeType, outer: frozenset[str] | None = None) -> _Code:
    """``outer`` names the variables that outlive a call, if ``code`` is nested in other code."""
    outer = frozenset(code.co_freevars) if outer is None else outer
    names: list[tuple[str, ...]] = []
    may_write = is_in_name = False
    for step in dis.get_instructions(code):
        name, operand = step.opname, step.argval
        is_attribute = name in _ATTRIBUTE_READS
        if name.startswith(_ESCAPES) or (name == "STORE_DEREF" and operand in outer):
            raise _UnknownError
        if is_attribute and (operand.startswith("_") or operand in _LEAKS):
            raise _UnknownError
        # After `(a if c else b)`, an attribute may be either's.
        is_in_name &= (is_attribute or name == "EXTENDED_ARG") and not step.is_jump_target
        if name == "LOAD_GLOBAL":
            names.append((operand,))
            is_in_name = True
        elif is_attribute and is_in_name:
            names[-1] += (operand,)
        elif is_attribute:
            may_write |= operand in _WRITERS
        else:
            may_write |= name in _ITEM_WRITES or (name == "BINARY_OP" and "=" in step.argrepr)
    for constant in code.co_consts:
        if type(constant) is types.CodeType:
            inner = _read_code(constant, outer)
            names += inner.names
            may_write |= inner.may_write
        may_write |= type(constant) is tuple and "out" in constant  # The keywords of a call.
    return _Code(tuple(dict.fromkeys(names)), may_write)


def _is_jaxs(value: Any) -> bool:
    if type(value) not in (types.FunctionType, _JITTED):
        return _is_jax_module(value)
    # `jax.vmap(f)` borrows the name of `f`, so it must be the one that the module holds.
    home = sys.modules.get(value.__module__)
    is_at_home = getattr(home, value.__name__, None) is value
    return is_at_home and _is_jax_module(home) and value.__name__ not in _LEAKS


def _is_jax_module(value: Any) -> bool:
    return type(value) is types.ModuleType and author_of_module(value) is Author.JAX


def _is_users(value: Any) -> bool:
    """As a function is that someone has patched into JAX."""
    code = getattr(value, "__code__", None)
    return code is not None and author_of_file(code.co_filename) is Author.USER
