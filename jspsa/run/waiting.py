"""How long to wait for a measurement in an executor."""

import math
import time
from concurrent.futures import Future
from typing import Any

from jspsa._core.futures import ends_within
from jspsa._core.notices import notify

# Past the run's deadline, a measurement gets this long, or this many times the longest so far.
_GRACE_SECONDS, _GRACE_FACTOR = 1.0, 2


class OutOfTimeError(Exception):
    """The run's time is up, and some measurements have not come back.

    Attributes:
        abandoned: How many of those a worker had begun.
    """

    abandoned = 0


def grace(longest: float) -> float:
    return max(_GRACE_SECONDS, _GRACE_FACTOR * longest)


class Waiter:
    """Waits for one measurement after another, so that time in the queue counts against none."""

    def __init__(self, timeout: float | None = None) -> None:
        self._timeout = math.inf if timeout is None else timeout
        self._longest, self._has_warned = 0.0, False

    def arrives(self, future: Future[Any], deadline: float) -> bool:
        """Whether ``future`` ends within the timeout. It raises if the run's time ends first."""
        started = time.monotonic()
        left = max(deadline - started, grace(self._longest))
        if not ends_within(future, min(left, self._timeout)):
            if left < self._timeout:
                raise OutOfTimeError
            self.warn()
            return False
        self._longest = max(self._longest, time.monotonic() - started)
        return True

    def warn(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            notify(
                f"A measurement took more than `measurement_timeout={self._timeout:g}` seconds, "
                "and counts as failed. Its worker stays busy until it returns, so keep some spare."
            )
