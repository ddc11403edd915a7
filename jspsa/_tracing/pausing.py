"""Pauses the watch on a function while JAX works for it, since watching doubles a trace's time.

A first trace is watched throughout. It shows which instructions call JAX without JAX calling other
code back, as ``jnp.sin`` does and ``lax.scan`` does not. Later traces pause for those calls alone.
"""

import inspect
import re
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType

from jspsa._core.objective import Caller
from jspsa._tracing.authors import Author, author_of_file

# The modules that JAX calls of its own accord. Python generates the code of its records.
_USED_BY_JAX = re.compile(r"(jax|jaxlib|ml_dtypes|numpy|opt_einsum|scipy)\b|namedtuple_")


class Pauses:
    """Where the watch on one function may pause. It learns that until it ``is_learnt``."""

    def __init__(self) -> None:
        self.is_learnt = False
        # By the calling instruction, and then by the code that it calls.
        self._seen: set[tuple[CodeType, int, CodeType]] = set()
        self._barred: set[tuple[CodeType, int]] = set()

    @staticmethod
    def are_possible() -> bool:
        """A debugger needs ``f_trace``, and from Python 3.12 on it is slow to change the hook."""
        return sys.gettrace() is None and sys.version_info < (3, 12)

    def allow(self, caller: FrameType, code: CodeType) -> bool:
        """Whether to pause for this call of JAX."""
        site = caller.f_code, caller.f_lasti
        if self.is_learnt:
            return (*site, code) in self._seen and site not in self._barred
        self._seen.add((*site, code))
        # Either would keep the frame alive, and so the pause going.
        if code.co_flags & inspect.CO_GENERATOR or any(map(_may_catch, _under_way(caller))):
            self._barred.add(site)
        return False

    def note_other_code(self, frame: FrameType) -> None:
        """Each call under way has led to ``frame``, which is not JAX's."""
        if not (self.is_learnt or _USED_BY_JAX.match(str(frame.f_globals.get("__name__")))):
            self._barred.update((each.f_code, each.f_lasti) for each in _under_way(frame.f_back))


def _under_way(frame: FrameType | None) -> Iterator[FrameType]:
    """``frame`` and its callers, as far as the call of the objective."""
    while frame is not None:
        yield frame
        frame = None if frame.f_code is Caller.__call__.__code__ else frame.f_back


def _may_catch(frame: FrameType) -> bool:
    code = frame.f_code
    return bool(code.co_exceptiontable) and author_of_file(code.co_filename) is Author.USER


class Pause:
    """Removes the profile hook until ``frame`` has returned, and then calls ``resume``.

    Nothing reports that return, but the frame frees this object with it. Should something keep the
    frame alive, as a traceback does, ``resume`` is never called.
    """

    def __init__(self, frame: FrameType, caller: FrameType, resume: Callable[[], None]) -> None:
        self._caller, self._instruction, self._resume = caller, caller.f_lasti, resume
        frame.f_trace = self  # type: ignore[assignment]
        sys.setprofile(None)

    def __del__(self) -> None:
        if sys._getframe().f_back is self._caller and self._caller.f_lasti == self._instruction:
            self._resume()
