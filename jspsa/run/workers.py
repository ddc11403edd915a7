"""A measurement in an executor's worker, and a check that the workers' noise does not repeat."""

import functools
import os
import socket
import uuid
from typing import Any, NamedTuple

from jspsa._core.notices import notify
from jspsa._core.objective import Caller
from jspsa._core.settings import Scoped, applied, current_settings
from jspsa._tracing.effects import observe
from jspsa._tracing.generators import live_generators

# A worker gets two tasks within this many, unless there are more workers still.
_CHECKED_MEASUREMENTS = 64
_ADVICE = (
    "Give the objective a parameter named `seed`, and draw its noise from "
    "numpy.random.default_rng(seed)."
)
# The search is slow, and a worker has imported its simulator by then.
_generators_at_first_task = functools.cache(live_generators)


class Reply(NamedTuple):
    """A measurement; and, if it was observed in a copy, its process and the generators it used."""

    value: Any
    process: tuple[str, int] | None = None
    generators: tuple[str, ...] = ()


class Task:
    """Calls the objective in a thread with the caller's JAX settings, or in a pickled copy."""

    def __init__(self, caller: Caller, *, observed: bool) -> None:
        self.caller, self.observed = caller, observed
        # Dask runs equal calls once; a fresh token makes each measurement a call of its own.
        self.token = uuid.uuid4().hex
        self.settings: Scoped | None = current_settings()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"settings": None}

    def __call__(self, *args: Any) -> Reply:
        if self.settings is not None or not self.observed:
            with applied(self.settings or {}):
                return Reply(self.caller(*args))
        with observe((self.caller.fun, args), _generators_at_first_task()) as effects:
            value = self.caller(*args)
        return Reply(value, (socket.gethostname(), os.getpid()), tuple(effects.drawn.values()))


class NoiseCheck:
    """Looks for a generator that gives two of the first measurements the same numbers."""

    def __init__(self) -> None:
        self._left, self._warned = _CHECKED_MEASUREMENTS, False
        self._uses: dict[str, list[Any]] = {}

    @property
    def is_open(self) -> bool:
        return self._left > 0

    def check(self, reply: Reply, randomness: str | None) -> None:
        """``randomness`` names the measurement's seed or key, from which it may reseed itself."""
        self._left -= 1
        for state in reply.generators:
            earlier = self._uses.setdefault(state, [])
            others = [process for process, its in earlier if its is None or its != randomness]
            if reply.process in others:
                raise ValueError(
                    "The objective draws from a generator that the executor copies anew for each "
                    f"measurement, so all would get the same noise. {_ADVICE}"
                )
            if others and not self._warned:
                self._warned = True
                notify(f"The workers' generators start alike, so their noise repeats. {_ADVICE}")
            earlier.append((reply.process, randomness))
