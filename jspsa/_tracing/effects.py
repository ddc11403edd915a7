"""Watches one call of a user's function for what compiling would freeze or drop.

The evidence is what the call does: the built-in functions that it reaches, and the changes to the
generators and other objects that it can see. Nothing is ever written or undone.
"""

import contextlib
import dataclasses
import io
import random
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType
from typing import Any

import jax

from jspsa._tracing.authors import Author, author_of_file
from jspsa._tracing.generators import GeneratorRecord
from jspsa._tracing.python_state import StateRecord

IN_PLACE = "it changes an array in place"
DRAWS = "it draws random numbers outside JAX"
_CLOCK = "it reads a clock"
_WORLD = "it writes output, or talks to another program"
_STATE = "it keeps state in Python"

# What a built-in does, by its module and name; or by its module alone.
_BUILTINS: dict[Any, str] = {
    "time": _CLOCK,
    **dict.fromkeys(("_csv", "_socket", "_ssl", "sqlite3", "_posixsubprocess", "_winapi"), _WORLD),
    **{("datetime", name): _CLOCK for name in ("now", "utcnow", "today")},
    **{("builtins", name): _WORLD for name in ("print", "input")},
    **{(os, name): DRAWS for os in ("posix", "nt") for name in ("urandom", "getrandom")},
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
        noise: Why its value differs from one call to the next, whatever the generators show.
        doubt: Why its value might.
        side_effect: Why else its calls cannot be dropped.
        hid_tracer_error: Whether it caught an error that JAX raised about a tracer.
        drawn: The generators that any thread drew from, with digests of their changes.
        idle: The other generators that were watched.
        named: The generators that its code leads to.
    """

    noise: str | None = None
    doubt: str | None = None
    side_effect: str | None = None
    hid_tracer_error: bool = False
    drawn: dict[Any, str] = dataclasses.field(default_factory=dict)
    idle: set[Any] = dataclasses.field(default_factory=set)
    named: set[Any] = dataclasses.field(default_factory=set)

    @property
    def any(self) -> bool:
        return bool(self.noise or self.doubt or self.side_effect or self.drawn)


@contextlib.contextmanager
def observe(
    reachable: Iterable[Any], generators: Iterable[Any], *, forbid_writes: bool = False
) -> Iterator[Effects]:
    """The effects of the code inside, complete once it ends.

    Args:
        reachable: What that code is given.
        generators: Those to watch besides the global ones and the ones that it names.
        forbid_writes: Raise ``WouldWrite`` in place of any output.
    """
    observer = _Observer(StateRecord(reachable, GeneratorRecord(generators)), forbid_writes)
    earlier: Any = sys.getprofile()
    sys.setprofile(observer.on_event)
    try:
        yield observer.effects
    finally:
        sys.setprofile(earlier if callable(earlier) else None)
        if hasattr(earlier, "enable"):  # cProfile's hook is in C.
            earlier.enable()
        observer.finish()


class _Observer:
    def __init__(self, record: StateRecord, forbid_writes: bool) -> None:
        self.effects = Effects()
        self._record, self._forbid_writes = record, forbid_writes
        self._ignored_files = {__file__}
        self._entered: set[tuple[CodeType, int]] = set()
        self._tracer_errors: list[BaseException] = []
        self._called_next = False

    def on_event(self, frame: FrameType, event: str, builtin: Any) -> None:
        """Python calls this some thousands of times in a trace, nearly always from inside JAX."""
        if event in _ENDINGS or (path := frame.f_code.co_filename) in self._ignored_files:
            return
        author = author_of_file(path)
        if author is not Author.JAX:
            if event == "c_call":
                self._on_builtin(frame, author, builtin)
            elif author is not Author.PYTHON:
                self._on_call(frame, author)
        elif path != _TRACER_ERROR.co_filename:
            self._ignored_files.add(path)
        elif event == "call" and frame.f_code is _TRACER_ERROR:
            self._tracer_errors.append(frame.f_locals[_TRACER_ERROR.co_varnames[0]])

    def finish(self) -> None:
        effects, record = self.effects, self._record
        effects.drawn, effects.named = record.generators.advanced(), record.named_generators
        effects.idle = record.generators.states.keys() - effects.drawn.keys()
        if (self._called_next and record.has_iterator) or record.has_changed_object():
            effects.side_effect = effects.side_effect or _STATE
        if record.has_changed_array():
            effects.side_effect = IN_PLACE
        # A traceback begins at the frame that caught its exception.
        catchers = [e.__traceback__.tb_frame for e in self._tracer_errors if e.__traceback__]
        effects.hid_tracer_error = any(_author(frame) is Author.USER for frame in catchers)

    def _on_call(self, frame: FrameType, author: Author) -> None:
        code, namespace = frame.f_code, frame.f_globals
        if (code, id(namespace)) not in self._entered:
            self._entered.add((code, id(namespace)))
            self._record.add_variables(namespace, code.co_names, author)

    def _on_builtin(self, frame: FrameType, author: Author, builtin: Any) -> None:
        self._called_next |= builtin is next and author is Author.USER
        action = self._action_of(builtin)
        # Libraries read the clock to stamp a record, to time themselves or to time out.
        if action is None or (action is _CLOCK and author is not Author.USER):
            return
        cause = _cause(frame)
        # RandomState(seed) fetches entropy too, and then throws it away.
        if cause is None or (action is DRAWS and "RandomState" in cause.f_code.co_names):
            return
        if action is DRAWS and _author(cause) is Author.USER:
            self.effects.noise = action
        elif action in (DRAWS, _CLOCK):  # It may only name an object, or time itself.
            self.effects.doubt = action
        else:
            self.effects.side_effect = self.effects.side_effect or action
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
