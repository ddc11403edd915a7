"""Notices whether a call changes the Python objects that it was given. It only ever reads."""

import collections
import contextlib
import functools
import gc
import itertools
import types
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jspsa._tracing.authors import Author, author_of_class, author_of_module
from jspsa._tracing.generators import GeneratorRecord, generator_behind

# The search goes breadth first, so this cuts off what is furthest from the function.
_MOST_OBJECTS = 10_000
# Larger containers are known by their length, and larger arrays are taken for data.
_MOST_ITEMS = 1000
_MOST_BYTES = 2**18
_UNCHANGING = (
    *(int, float, complex, str, bytes, type(None), np.generic, np.dtype),
    *(types.CodeType, types.FrameType, types.ModuleType, jax.Array, jax.core.Tracer),
)
_CONTAINERS = (list, tuple, dict, set, frozenset, collections.deque)


class StateRecord:
    """What some objects held when they were added.

    Attributes:
        has_iterator: Whether one is an iterator, whose position cannot be read.
        named_generators: The generators among them. Their states go into ``generators``.
    """

    def __init__(self, roots: Iterable[Any], generators: GeneratorRecord) -> None:
        self.has_iterator, self.generators = False, generators
        self.named_generators: set[Any] = set()
        self._seen: dict[int, Any] = {}  # Keeps objects alive, so that their ids stay theirs.
        self._holders: list[tuple[Callable[[], list[Any]], list[Any]]] = []
        self._buffers: list[tuple[Callable[[], int | None], int]] = []
        self._lengths: list[tuple[Any, int]] = []
        self._add(roots)

    def __contains__(self, value: Any) -> bool:
        return id(value) in self._seen

    def add_variables(self, namespace: dict[str, Any], names: tuple[str, ...], by: Author) -> None:
        """Add the global variables of code that is about to run, and those of the modules it names.

        A library's variables are mostly caches and counters, so only its generators are added.
        """
        spaces, found = [(namespace, by)], {id(namespace)}
        for space, author in spaces:

            def read(space: dict[str, Any] = space) -> list[Any]:
                return list(map(space.get, names))

            is_users = author is Author.USER
            self._add(self._hold(read) if is_users else map(generator_behind, read()))
            for value in read():
                if type(value) is types.ModuleType and id(vars(value)) not in found:
                    found.add(id(vars(value)))
                    spaces.append((vars(value), author_of_module(value) if is_users else author))

    def has_changed_array(self) -> bool:
        return any(read() != checksum for read, checksum in self._buffers)

    def has_changed_object(self) -> bool:
        return any(len(container) != length for container, length in self._lengths) or any(
            list(map(id, read())) != list(map(id, held)) for read, held in self._holders
        )

    def _add(self, roots: Iterable[Any]) -> None:
        queue, left = collections.deque(roots), _MOST_OBJECTS
        while queue and left:
            value = queue.popleft()
            if id(value) not in self._seen and not issubclass(type(value), _UNCHANGING):
                self._seen[id(value)] = value
                # An object that resists being read must not break the call that is being watched.
                with contextlib.suppress(Exception):
                    queue.extend(self._visit(value))
                left -= 1

    def _visit(self, value: Any) -> list[Any]:
        """Record one object, and return those that it holds."""
        kind = type(value)
        if generator_behind(value) is value:
            self.named_generators.add(value)
            self.generators.add(value)
            return []
        if issubclass(kind, type):
            if author_of_class(value) is not Author.USER:
                return []
            return self._hold(lambda: [*vars(value).values(), *value.__bases__])
        if kind is types.FunctionType:  # Its global variables are added if it runs.
            return [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        if kind is types.BuiltinFunctionType:
            return [value.__self__]
        attributes = _attributes(value)
        is_jaxs = author_of_class(kind) is Author.JAX
        # The caches of JAX and of the loggers are no one's state.
        if (is_jaxs and not issubclass(kind, functools.partial)) or kind.__module__ == "logging":
            return [attributes.get("__wrapped__")]
        self.has_iterator |= issubclass(kind, Iterator)
        self._add_buffer(value)
        if issubclass(kind, _CONTAINERS) and len(value) > _MOST_ITEMS:
            self._lengths.append((value, len(value)))
            return list(itertools.islice(gc.get_referents(value), _MOST_ITEMS))
        return self._hold(lambda: gc.get_referents(value))

    def _hold(self, read: Callable[[], list[Any]]) -> list[Any]:
        self._holders.append((read, read()))
        return self._holders[-1][1]

    def _add_buffer(self, value: Any) -> None:
        def checksum() -> int | None:
            try:
                if memoryview(value).nbytes <= _MOST_BYTES:
                    return zlib.crc32(memoryview(value).tobytes())
            except (TypeError, ValueError, BufferError):  # It is no buffer, or a closed one.
                pass
            return None

        if (first := checksum()) is not None:
            self._buffers.append((checksum, first))


def _attributes(value: Any) -> dict[str, Any]:
    """Asking makes Python build the dict now, which later would look like a change."""
    try:
        return object.__getattribute__(value, "__dict__")
    except (AttributeError, TypeError):
        return {}
