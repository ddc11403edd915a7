"""Watches one call of a user's function for what compiling would freeze or drop.

The evidence is what the call does: the built-in functions that it reaches, and the changes to the
generators and other objects that it can see. Nothing is ever written or undone.
"""

import contextlib
import dataclasses
import io
import random
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

import jax

from jspsa._tracing.authors import Author, author_of_file
from jspsa._tracing.pausing import Pause, Pauses
from jspsa._tracing.python_state import StateRecord

IN_PLACE = "it changes an array in place"
_DRAWS = "it draws random numbers outside JAX"
_CLOCK = "it reads a clock"
_WORLD = "it writes output, or talks to another program"
_STATE = "it keeps state in Python"

# What a built-in does, by its module and name; or by its module alone.
_BUILTINS: dict[Any, str] = {
    "time": _CLOCK,
    **dict.fromkeys(("_csv", "_socket", "_ssl", "sqlite3", "_posixsubprocess", "_winapi"), _WORLD),
    **{("datetime", name): _CLOCK for name in ("now", "utcnow", "today")},
    **{("builtins", name): _WORLD for name in ("print", "input")},
    **{(os, name): _DRAWS for os in ("posix", "nt") for name in ("urandom", "getrandom")},
    **{
        (os, name): _WORLD
        for os in ("posix", "nt")
        for name in ("system", "fork", "posix_spawn", "read", "write")
    },
    ("time", "sleep"): _WORLD,
}
_ENDINGS = frozenset({"return", "c_return", "c_exception"})
_TRACER_ERROR = jax.errors.JAXTypeError.__init__.__code__


class WouldWrite(BaseException):
    """Ends a trace before it sends a placeholder out. No ``except Exception`` can swallow it."""


@dataclasses.dataclass
class Effects:
    """What a call did. A reason is a clause such as "it reads a clock".

    Attributes:
        noise: Why its value may differ from one call to the next.
        other: Why else its calls cannot be dropped.
        generators: For each generator that it drew from, a digest of its states before and after.
        hid_tracer_error: Whether it caught an error that JAX raised about a tracer.
        has_gap: Whether a pause in the watch never ended, so that effects may have been missed.
    """

    noise: str | None = None
    other: str | None = None
    generators: list[str] = dataclasses.field(default_factory=list)
    hid_tracer_error: bool = False
    has_gap: bool = False

    @property
    def any(self) -> str | None:
        return self.noise or self.other


@contextlib.contextmanager
def observe(
    *reachable: Any, forbid_writes: bool = False, pauses: Pauses | None = None
) -> Iterator[Effects]:
    """The effects of the code inside, complete once it ends. ``reachable`` is what it is given."""
    observer = _Observer(StateRecord(reachable), forbid_writes, pauses)
    earlier: Any = sys.getprofile()
    observer.watch()
    try:
        yield observer.effects
    finally:
        sys.setprofile(earlier if callable(earlier) else None)
        if hasattr(earlier, "enable"):  # cProfile's hook is in C.
            earlier.enable()
        observer.finish()


class _Observer:
    def __init__(self, record: StateRecord, forbid_writes: bool, pauses: Pauses | None) -> None:
        self.effects = Effects()
        self._record, self._forbid_writes, self._pauses = record, forbid_writes, pauses
        self._entered: set[tuple[CodeType, int]] = set()
        self._tracer_errors: list[BaseException] = []
        self._called_next = False
        self._hook = self._make_hook()

    def _make_hook(self) -> Any:
        ignored, pauses = {__file__}, self._pauses

        # Python calls this some thousands of times in a trace, nearly always from inside JAX.
        def on_event(frame: FrameType, event: str, builtin: Any) -> None:
            if event in _ENDINGS:
                return
            if frame.f_code.co_filename in ignored:
                caller = frame.f_back if pauses and event == "call" else None
                if caller and caller.f_code.co_filename not in ignored:
                    self._on_call_of_jax(frame, caller)
                return
            author = author_of_file(frame.f_code.co_filename)
            if author is not Author.JAX:
                if event == "c_call":
                    self._on_builtin(frame, author, builtin)
                elif event == "call" and author is not Author.PYTHON:
                    self._on_call(frame, author)
            elif frame.f_code.co_filename != _TRACER_ERROR.co_filename:
                ignored.add(frame.f_code.co_filename)
            elif event == "call" and frame.f_code is _TRACER_ERROR:
                self._tracer_errors.append(frame.f_locals[_TRACER_ERROR.co_varnames[0]])

        return on_event

    def watch(self) -> None:
        self.effects.has_gap = False
        sys.setprofile(self._hook)

    def _on_call_of_jax(self, frame: FrameType, caller: FrameType) -> None:
        may_pause = _author(caller) is not Author.PYTHON and _author(frame) is Author.JAX
        if may_pause and self._pauses and self._pauses.allow(caller, frame.f_code):
            self.effects.has_gap = True
            Pause(frame, caller, self.watch)

    def finish(self) -> None:
        effects, record, self._hook = self.effects, self._record, None
        effects.generators = record.advanced_generators()
        if effects.generators:
            effects.noise = _DRAWS
        if (self._called_next and record.has_iterator) or record.has_changed_object():
            effects.other = effects.other or _STATE
        if record.has_changed_array():
            effects.other = IN_PLACE
        # A traceback begins at the frame that caught its exception.
        catchers = [e.__traceback__.tb_frame for e in self._tracer_errors if e.__traceback__]
        effects.hid_tracer_error = any(_author(frame) is Author.USER for frame in catchers)

    def _on_call(self, frame: FrameType, author: Author) -> None:
        code, namespace = frame.f_code, frame.f_globals
        if self._pauses:
            self._pauses.note_other_code(frame)
        if (code, id(namespace)) not in self._entered:
            self._entered.add((code, id(namespace)))
            if author is Author.USER:
                self._record.add_variables(namespace, code.co_names)
            else:  # A library's variables are mostly caches and counters of its own.
                self._record.add_generators(map(namespace.get, code.co_names))

    def _on_builtin(self, frame: FrameType, author: Author, builtin: Any) -> None:
        self._called_next |= builtin is next and author is Author.USER
        action = self._action_of(builtin)
        # Libraries read the clock to stamp a record, to time themselves or to time out.
        if action is None or (action is _CLOCK and author is not Author.USER):
            return
        cause = _cause(frame)
        if cause is None:
            return
        # RandomState(seed) fetches entropy too, and then throws it away.
        if action is _DRAWS and "RandomState" in cause.f_code.co_names:
            return
        if action in (_DRAWS, _CLOCK):
            self.effects.noise = action
            return
        self.effects.other = self.effects.other or action
        if action is _WORLD and self._forbid_writes:
            raise WouldWrite(action)

    def _action_of(self, builtin: Any) -> str | None:
        owner, name = builtin.__self__, builtin.__name__
        kind = owner if issubclass(type(owner), type) else type(owner)
        if issubclass(kind, io.IOBase):
            if name.startswith("write"):
                return _WORLD
            return _STATE if name.startswith("read") and owner in self._record else None
        if issubclass(kind, random.Random):
            return _STATE
        module = builtin.__module__ or kind.__module__
        return _BUILTINS.get((module, name)) or _BUILTINS.get(module)


def _author(frame: FrameType) -> Author:
    return author_of_file(frame.f_code.co_filename)


def _cause(frame: FrameType | None) -> FrameType | None:
    """The code on whose behalf ``frame`` runs; ``None`` if that is JAX or an import."""
    while frame is not None and _author(frame) is Author.PYTHON:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return None
        frame = frame.f_back
    return None if frame is None or _author(frame) is Author.JAX else frame
