"""Waits in short turns, since on Windows Ctrl-C cannot interrupt a wait."""

import contextlib
import math
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

T = TypeVar("T")

_TURN_SECONDS = 0.1


def ends_within(future: Future[Any], seconds: float = math.inf) -> bool:
    """Whether ``future`` has ended by then. Those of other libraries, such as Dask's, will do."""
    while seconds > 0 and not future.done():
        with contextlib.suppress(TimeoutError, CancelledError):
            future.exception(min(seconds, _TURN_SECONDS))
        seconds -= _TURN_SECONDS
    return future.done()


def awaited(future: Future[T]) -> T:
    ends_within(future)
    return future.result()
