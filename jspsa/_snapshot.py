"""A record of the Python state that an objective can reach, to see what a trial trace changes."""

import collections
import functools
import itertools
import os
import pathlib
import random
import sys
import sysconfig
import types
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

_DEEPEST = 12
_MOST_OBJECTS = 20_000
_LARGEST_CHECKED_BYTES = 2**26
_LARGEST_COPIED_BYTES = 2**16
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OWN_FOLDER = f"{pathlib.Path(__file__).parent}{os.sep}"
# Code that uses these acts on the world, so it must not even be tried with placeholders.
_WORLD_PACKAGES = frozenset(
    {"subprocess", "socket", "http", "urllib", "requests", "httpx", "pennylane", "qiskit", "torch"}
)
_WORLD_CALLS = frozenset({"open", "input", "system", "popen", "write_text", "savetxt", "sleep"})

Slot = tuple[int, Hashable]


class Snapshot:
    """What ``roots`` reach through closures, globals, attributes and containers.

    Attributes:
        slots: A token for the content of each variable, attribute and container.
        generators: The state of each random generator, the global ones included.
        complete: Whether the walk saw everything, so that equal slots mean nothing has changed.
        untraceable: Why the code should not be tried on tracers, if there is a reason.
    """

    def __init__(self, *roots: Any, with_arrays: bool = True) -> None:
        self.slots: dict[Slot, Hashable] = {}
        self.generators: dict[int, Hashable] = {}
        self.complete = self._with_arrays = with_arrays
        self.untraceable: str | None = None
        self._undo: dict[Slot | int, Callable[[], Any]] = {}
        self._seen: dict[int, Any] = {}  # Keeps objects alive, so that their ids stay theirs.
        self._names: set[str] = set()
        self._generator(random, random.getstate, random.setstate)
        self._generator(np.random, lambda: np.random.get_state(legacy=False), np.random.set_state)
        self._queue = collections.deque((root, 0) for root in roots)
        while self._queue:
            value, self._depth = self._queue.popleft()
            if isinstance(value, _PLAIN) or id(value) in self._seen:
                continue
            self._seen[id(value)] = value
            if self._depth > _DEEPEST or len(self._seen) > _MOST_OBJECTS:
                self.complete = False
            else:
                self._visit(value)

    def changed_slots(self, later: "Snapshot") -> set[Slot]:
        return {slot for slot, token in self.slots.items() if later.slots.get(slot) != token}

    def changed_generators(self, later: "Snapshot") -> set[int]:
        return {
            i for i, state in self.generators.items() if later.generators.get(i, state) != state
        }

    def restore(self, later: "Snapshot") -> None:
        """Undo what differs in ``later``."""
        for changed in (*self.changed_slots(later), *self.changed_generators(later)):
            if changed in self._undo:
                self._undo[changed]()

    def _visit(self, value: Any) -> None:
        package = _package(value)
        if package in _WORLD_PACKAGES:
            self.untraceable = f"it uses {package}"
        if isinstance(value, jax.Array | jax.core.Tracer):
            return
        if isinstance(value, np.ndarray):
            self._array(value)
        elif isinstance(value, np.random.Generator):
            self._follow(value.bit_generator)
        elif isinstance(value, np.random.BitGenerator):
            self._generator(value, lambda: value.state, lambda old: setattr(value, "state", old))
        elif isinstance(value, np.random.RandomState):
            self._generator(value, lambda: value.get_state(legacy=False), value.set_state)
        elif isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
            self._generator(value, value.getstate, value.setstate)
        elif isinstance(value, Iterator):
            self.untraceable = "it reads from an iterator or a file"
        elif isinstance(value, dict | list | set | collections.deque | tuple | frozenset):
            self._container(value)
        elif isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, types.MethodType | types.BuiltinMethodType):
            self._follow(value.__self__, getattr(value, "__func__", None))
        elif isinstance(value, functools.partial):
            self._follow(value.func, value.args, value.keywords)
        elif isinstance(value, staticmethod | classmethod | property):
            self._follow(value.fget if isinstance(value, property) else value.__func__)
        elif isinstance(value, types.ModuleType):
            if not _is_library(getattr(value, "__file__", None)):
                self._variables(vars(value), self._names)
        elif isinstance(value, type):
            self._class(value)
        else:
            self._instance(value)

    def _follow(self, *values: Any) -> None:
        self._queue.extend((value, self._depth + 1) for value in values)

    def _slot(self, owner: Any, name: Hashable, value: Any, undo: Callable[[Any], Any]) -> None:
        self.slots[id(owner), name] = _token(value)
        self._undo[id(owner), name] = lambda: undo(value)
        self._follow(value)

    def _generator(self, owner: Any, read: Callable[[], Any], write: Callable[[Any], Any]) -> None:
        state = read()
        self.generators[id(owner)] = _frozen(state)
        self._undo[id(owner)] = lambda: write(state)

    def _array(self, array: np.ndarray) -> None:
        if not self._with_arrays or array.nbytes > _LARGEST_CHECKED_BYTES or array.dtype.hasobject:
            self.complete = False
            return
        self.slots[id(array), None] = zlib.crc32(array.tobytes())
        if array.nbytes <= _LARGEST_COPIED_BYTES and array.flags.writeable:
            self._undo[id(array), None] = functools.partial(np.copyto, array, array.copy())

    def _container(self, container: Any) -> None:
        items = list(container.items() if isinstance(container, dict) else container)
        values = list(itertools.chain(*items)) if isinstance(container, dict) else items
        self._follow(*values[:_MOST_OBJECTS])
        self.complete &= len(values) <= _MOST_OBJECTS
        if isinstance(container, tuple | frozenset):
            return

        def undo() -> None:
            container.clear()
            refill = container.update if hasattr(container, "update") else container.extend
            refill(dict(items) if isinstance(container, dict) else items)

        self.slots[id(container), None] = (len(values), *map(_token, values[:_MOST_OBJECTS]))
        self._undo[id(container), None] = undo

    def _function(self, function: types.FunctionType) -> None:
        for cell in function.__closure__ or ():
            try:
                content = cell.cell_contents
            except ValueError:  # Not assigned yet.
                continue
            self._slot(cell, None, content, functools.partial(setattr, cell, "cell_contents"))
        if _is_library(function.__code__.co_filename):
            return
        names = _names_used(function.__code__)
        self._names |= names
        if used := sorted(names & (_WORLD_CALLS | _WORLD_PACKAGES)):
            self.untraceable = f"it uses {used[0]}"
        self._variables(function.__globals__, names)
        self._follow(function.__defaults__, function.__kwdefaults__, function.__dict__)

    def _variables(self, namespace: dict[str, Any], names: set[str]) -> None:
        for name in names & namespace.keys():
            undo = functools.partial(namespace.__setitem__, name)
            self._slot(namespace, name, namespace[name], undo)

    def _class(self, cls: type) -> None:
        module = sys.modules.get(cls.__module__)
        if cls.__module__ != "__main__" and _is_library(getattr(module, "__file__", None)):
            return
        for name, value in vars(cls).items():
            if name == "__call__" or not name.startswith("__"):
                self._slot(cls, name, value, functools.partial(setattr, cls, name))
        self._follow(*cls.__bases__)

    def _instance(self, instance: Any) -> None:
        if _package(instance) in ("jax", "jaxlib", "logging"):  # Their caches are no one's state.
            self._follow(getattr(instance, "__wrapped__", None))
            return
        self._follow(type(instance), getattr(instance, "__dict__", None))
        for name in getattr(type(instance), "__slots__", ()):
            if not name.startswith("__") and hasattr(instance, name):
                undo = functools.partial(object.__setattr__, instance, name)
                self._slot(instance, name, getattr(instance, name), undo)


def _frozen(state: Any) -> Hashable:
    if isinstance(state, dict):
        return tuple(map(_frozen, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _token(value: Any) -> Any:
    return (type(value), repr(value)) if isinstance(value, _PLAIN) else id(value)


def _package(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0]
    named = value if isinstance(value, type | types.FunctionType) else type(value)
    return str(named.__module__).partition(".")[0]


def _is_library(path: str | None) -> bool:
    return path is None or path.startswith((*_LIBRARY_FOLDERS, _OWN_FOLDER, "<frozen"))


def _names_used(code: types.CodeType) -> set[str]:
    nested = (_names_used(entry) for entry in code.co_consts if isinstance(entry, types.CodeType))
    return set(code.co_names).union(*nested)
