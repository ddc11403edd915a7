"""The one check for what compiling a user's function would freeze or drop.

It watches a call or two, be they real or traces. Only the second call shows what happens in every
call, since the first may fill a cache.
"""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jspsa._core.checks import inside_transformation
from jspsa._core.notices import notify
from jspsa._tracing.effects import DRAWS, Effects, observe
from jspsa._tracing.generators import GeneratorRecord, live_generators

T = TypeVar("T")

_MAY_DRAW = "it, or another thread, draws random numbers outside JAX"
CATCHES_ERROR = "JAX cannot trace a part of it, and it catches that error"
# Other threads get this many times a call's length to show that they draw, within these limits.
_PAUSE_FACTOR, _SHORTEST_PAUSE, _LONGEST_PAUSE = 4, 0.1, 1.0


@dataclasses.dataclass(frozen=True)
class Findings:
    """Why a function should not be compiled. A reason is a clause such as "it reads a clock".

    Attributes:
        noise: Why its value differs from one call to the next.
        doubt: Why its value might.
        side_effect: Why else its calls cannot be dropped.
    """

    noise: str | None = None
    doubt: str | None = None
    side_effect: str | None = None

    @property
    def reason(self) -> str | None:
        return self.noise or self.doubt or self.side_effect

    def insist(self, subject: str, advice: str) -> None:
        """For a function that must be compiled: refuse its noise, and warn of the rest."""
        if self.noise:
            raise TypeError(
                f"{subject} is compiled, but {self.noise}, and that would be frozen. {advice}"
            )
        # Whoever calls jax.jit has chosen to drop side effects.
        if reason := self.doubt or (not inside_transformation(()) and self.side_effect):
            notify(
                f"{subject} is compiled, although {reason}. Only its trace runs Python. {advice}"
            )


class Watch:
    """Gathers the effects of a function's first calls. ``reachable`` is all that it is given."""

    def __init__(self, *reachable: Any, forbid_writes: bool = False) -> None:
        self._reachable, self._forbid_writes = reachable, forbid_writes
        self.calls: list[Effects] = []
        self._seconds = 0.0

    @contextlib.contextmanager
    def call(self, *, all_generators: bool = False) -> Iterator[None]:
        """Without ``all_generators``, only the global ones and those that the code names count."""
        others = live_generators() if all_generators else []
        started = time.perf_counter()
        with observe(self._reachable, others, forbid_writes=self._forbid_writes) as effects:
            self.calls.append(effects)
            yield
        self._seconds = time.perf_counter() - started

    def findings(self) -> Findings:
        first, last = self.calls[0], self.calls[-1]
        noise, doubt = self._judge_draws()
        return Findings(
            first.noise or last.noise or noise,
            doubt or (CATCHES_ERROR if last.hid_tracer_error else last.doubt),
            last.side_effect,
        )

    def _judge_draws(self) -> tuple[str | None, str | None]:
        """The noise and the doubt that the generators show."""
        first, last = self.calls[0], self.calls[-1]
        drawn = last.drawn.keys() - first.idle
        if not first.side_effect:  # It filled no cache, but JAX traces a loop's body only once.
            drawn |= first.drawn.keys()
        if not drawn or threading.active_count() == 1:
            return DRAWS if drawn else None, None
        named = first.named | last.named
        repeated = self.calls[-2:][0].drawn.keys() & last.drawn.keys()
        shared = drawn & self._drawn_meanwhile(drawn)
        if (drawn - shared) & (named | repeated):
            return DRAWS, None
        return None, _MAY_DRAW if drawn - (shared - named) else None

    def _drawn_meanwhile(self, generators: set[Any]) -> set[Any]:
        """Those that advance while this thread sleeps are another thread's, such as a loader's."""
        record = GeneratorRecord(generators)
        time.sleep(min(max(_PAUSE_FACTOR * self._seconds, _SHORTEST_PAUSE), _LONGEST_PAUSE))
        return set(record.advanced())


def examine(
    call: Callable[[], T], *reachable: Any, forbid_writes: bool = False, search: bool = True
) -> tuple[T, T, Findings]:
    """The results of two calls, and what they showed. ``search`` looks for hidden generators."""
    watch = Watch(*reachable, forbid_writes=forbid_writes)
    with watch.call():
        first = call()
    with watch.call(all_generators=search):  # The first call may have made them.
        second = call()
    if (findings := watch.findings()).doubt == _MAY_DRAW:
        with watch.call(all_generators=search):  # Another thread would hardly draw just then again.
            call()
        findings = dataclasses.replace(findings, noise=watch.findings().noise)
    return first, second, findings
